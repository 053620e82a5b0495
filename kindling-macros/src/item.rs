//! Gathers all of Kindling's attributes from an item, and expands them together.
//!
//! The compiler hands an item to its first attribute. Whichever that is does the work of
//! all, which is why their order does not matter.

use proc_macro2::{Span, TokenStream};
use quote::quote;
use syn::spanned::Spanned;
use syn::{Attribute, Error, Item, Meta, Result};

use crate::args::{self, Arg};
use crate::{entity, interceptors, pipe, transform};

const NAMES: [&str; 6] = ["entity", "pipe", "transform", "validate", "pre_transform", "post_transform"];

/// One of Kindling's attributes.
pub struct Attr {
    pub name: &'static str,
    pub span: Span,
    pub tokens: TokenStream,
}

impl Attr {
    pub fn args(&self) -> Result<Vec<Arg>> {
        args::parse(self.tokens.clone())
    }

    pub fn error(&self, message: impl std::fmt::Display) -> Error {
        Error::new(self.span, message)
    }
}

pub fn expand(name: &'static str, args: TokenStream, tokens: TokenStream) -> TokenStream {
    let first = Attr { name, span: Span::call_site(), tokens: args };
    let Ok(item) = syn::parse2::<Item>(tokens.clone()) else {
        // The compiler has its own, better, error for a half-typed item.
        return tokens;
    };
    match item {
        Item::Struct(mut item) => {
            let (attrs, imports) = gather(first, &mut item.attrs);
            let generated = entity::expand(&attrs, &mut item);
            quote!(#[allow(dead_code)] #item #generated #imports)
        }
        Item::Fn(mut item) => {
            let (attrs, imports) = gather(first, &mut item.attrs);
            let generated = if attrs.iter().all(|attr| attr.name.ends_with("_transform")) {
                interceptors::expand_standalone(&attrs, &item).unwrap_or_else(Error::into_compile_error)
            } else if attrs.iter().any(|attr| attr.name == "transform") {
                transform::expand(&attrs, &item).unwrap_or_else(Error::into_compile_error)
            } else {
                pipe::expand(&attrs, &item)
            };
            quote!(#item #generated #imports)
        }
        _ => {
            let place = match name {
                "entity" => "a struct",
                "validate" => "a pipe's function or an entity's struct",
                _ => "a function",
            };
            let error = first.error(format!("#[{name}] goes on {place}")).into_compile_error();
            quote!(#tokens #error)
        }
    }
}

/// Takes our attributes off an item. The returned tokens name each one, so that a user's
/// import of it still counts as used.
fn gather(first: Attr, attributes: &mut Vec<Attribute>) -> (Vec<Attr>, TokenStream) {
    let mut attrs = vec![first];
    let mut paths = Vec::new();
    attributes.retain(|attribute| {
        let path = attribute.path();
        let ours = path.segments.len() == 1 || path.segments[0].ident == "kindling";
        let last = path.segments.last().filter(|_| ours);
        let Some(name) = NAMES.into_iter().find(|name| last.is_some_and(|last| last.ident == name)) else {
            return true;
        };
        let tokens = match &attribute.meta {
            Meta::List(list) => list.tokens.clone(),
            _ => TokenStream::new(),
        };
        attrs.push(Attr { name, span: path.span(), tokens });
        paths.push(path.clone());
        false
    });
    (attrs, quote!(#(#[allow(unused_imports)] use #paths as _;)*))
}

/// The one attribute that says what the item is. Of the others, only `companions` may be there.
pub fn main_attr<'a>(attrs: &'a [Attr], name: &str, companions: &[&str], example: &str) -> Result<&'a Attr> {
    if let Some(misplaced) = attrs.iter().find(|attr| attr.name != name && !companions.contains(&attr.name)) {
        let place = if misplaced.name == "entity" { "a struct" } else { "a function" };
        return Err(misplaced.error(format!("#[{}] goes on {place}", misplaced.name)));
    }
    let mut found = attrs.iter().filter(|attr| attr.name == name);
    match (found.next(), found.next()) {
        (Some(attr), None) => Ok(attr),
        (_, Some(second)) => Err(second.error(format!("#[{name}] is given twice; join them into one"))),
        (None, _) => Err(attrs[0].error(format!("#[{}] needs `{example}` beside it", attrs[0].name))),
    }
}

/// An item's doc comment.
pub fn description(attributes: &[Attribute]) -> Option<String> {
    let lines = attributes.iter().filter_map(|attribute| match &attribute.meta {
        Meta::NameValue(doc) if doc.path.is_ident("doc") => match &doc.value {
            syn::Expr::Lit(syn::ExprLit { lit: syn::Lit::Str(line), .. }) => Some(line.value().trim().to_owned()),
            _ => None,
        },
        _ => None,
    });
    Some(lines.collect::<Vec<_>>().join("\n")).filter(|text| !text.is_empty())
}
