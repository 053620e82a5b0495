//! `sql!` and `query!`, and the SQL within attributes.
//!
//! `query!` reports the mistakes that show without knowing any frame. Those that depend on the columns of a pipe's
//! inputs are left to `#[pipe]`, which finds the same queries in its `body`.

pub mod body;
mod functions;
mod template;
pub mod text;

use kindling_resolver::{Relation, Resolved, resolve};
use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::parse::{ParseStream, Parser};
use syn::spanned::Spanned;
use syn::{Error, Result};

pub use self::functions::{define_function, note_function};
use self::template::{Input, Template};

/// Expands the macro `name`, which is `sql` or `query`.
pub fn expand(name: &str, input: TokenStream) -> TokenStream {
    let template = match template(name, input) {
        Ok(template) => template,
        Err(error) => return error.into_compile_error(),
    };
    let checks = match name {
        "query" => resolve_alone(&template).map(|resolved| functions::asserts(&resolved, &template)),
        _ => template.query().map(|_| TokenStream::new()),
    };
    // The call is there even beside an error, so that the editor still knows its type and the variables that it uses.
    let checks = checks.unwrap_or_else(Error::into_compile_error);
    let Template { pieces, slots, captures, file, span } = &template;
    let values = captures.iter().map(
        |(name, value)| quote_spanned!(value.span()=> (#name, ::kindling::__private::SqlArgument::bind(&(#value)))),
    );
    let line = span.unwrap().line() as u32;
    let (place, rebuild) = match file {
        Some((path, absolute)) => (
            quote!(#path, 1),
            quote!(
                const _: &::core::primitive::str = ::core::include_str!(#absolute);
            ),
        ),
        None => (quote!(::core::file!(), #line), TokenStream::new()),
    };
    let call = quote!(::kindling::__private::sql(#place, &[#(#pieces),*], &[#(#slots),*], ::std::vec![#(#values),*]));
    // As an argument, they leave the macro a plain call, after which `?` or a method may follow anywhere.
    quote!(::kindling::__private::after({ #rebuild #checks }, #call))
}

fn template(name: &str, input: TokenStream) -> Result<Template> {
    (|input: ParseStream| Input::parse(name, input)).parse2(input)?.template()
}

/// Resolves and checks a query as if nothing were known of its frames.
fn resolve_alone(template: &Template) -> Result<Resolved> {
    let frames = template.captures.iter().map(|(name, _)| (name.clone(), Relation::unknown_frame()));
    let resolved = resolve(&template.query()?, frames.collect());
    resolved
        .program
        .run(template.place(), resolved.result, &[])
        .map_err(|mistake| Error::new(template.span, mistake))?;
    Ok(resolved)
}
