//! How the compiler finds the `#[function]` that a query calls, wherever in the program it is.
//!
//! Each implements a trait for a type that stands for its name, and a query asks for that trait. If two modules have
//! functions of one name, rustc cannot choose. So each also has a marker in its module, which goes first where it is in scope.

use std::collections::BTreeSet;
use std::sync::{Mutex, PoisonError};

use kindling_core::wiring::hash;
use kindling_core::words;
use kindling_resolver::{Kind, Name, Resolved, built_ins};
use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::Ident;

use super::template::Template;

/// The `#[function]`s that have been expanded so far. They only improve a message, since some may yet come.
static SEEN: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());

pub fn note_function(name: &str) {
    SEEN.lock().unwrap_or_else(PoisonError::into_inner).insert(name.to_owned());
}

fn marker(name: &str) -> Ident {
    format_ident!("__kindling_function_{:x}", hash(name))
}

/// The items by which queries find the function `name`.
pub fn define_function(name: &str) -> TokenStream {
    let marker = marker(name);
    let hash = hash(name);
    quote! {
        #[doc(hidden)]
        #[allow(dead_code)]
        const fn #marker() {}
        const _: () = {
            struct Own;
            impl ::kindling::__private::Defined<Own> for ::kindling::__private::FunctionName<#hash> {}
        };
    }
}

/// Fails the build unless each function of the query that is not built in is a `#[function]`.
pub fn asserts(resolved: &Resolved, template: &Template) -> TokenStream {
    let assert = |name: &Name| {
        let mut marker = marker(&name.text);
        marker.set_span(template.span);
        let hash = hash(&name.text);
        let message = message(name, template.place()).replace('{', "{{").replace('}', "}}");
        quote_spanned! {template.span=>
            #[allow(dead_code, unused_imports, clippy::all, clippy::pedantic)]
            const _: () = {
                #[diagnostic::on_unimplemented(message = #message, label = "neither built in, nor a #[function]")]
                trait Known<By> {}
                #[diagnostic::do_not_recommend]
                impl<By, Name: ::kindling::__private::Defined<By>> Known<By> for Name {}
                const fn #marker<By>() where ::kindling::__private::FunctionName<#hash>: Known<By> {}
                {
                    use self::*;
                    #marker()
                }
            };
        }
    };
    resolved.other_functions.iter().map(assert).collect()
}

fn message(Name { text, line, .. }: &Name, place: &str) -> String {
    let seen = SEEN.lock().unwrap_or_else(PoisonError::into_inner).clone();
    let built_in = [Kind::Scalar, Kind::Aggregate, Kind::Window, Kind::Table].into_iter().flat_map(built_ins);
    let known: Vec<String> = built_in.map(|name| name.to_string()).chain(seen).collect();
    let remedy = match words::nearest(text, &known) {
        Some(nearest) => format!("did you mean `{nearest}`?"),
        None => "the query `show functions` lists them all. One that is given to `Pipeline::udf` needs `sql!`".into(),
    };
    format!("unknown function `{text}` on line {line} of {place}; {remedy}")
}
