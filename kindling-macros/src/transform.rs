//! `#[transform]`: a function that a pipe in the settings can name.

use proc_macro2::TokenStream;
use quote::quote;
use syn::ext::IdentExt;
use syn::{ItemFn, Result};

use crate::emit::{self, Emit};
use crate::item::{self, Attr};
use crate::{args, signature};

pub fn expand(attrs: &[Attr], item: &ItemFn) -> Result<TokenStream> {
    if let Some(other) = attrs.iter().find(|attr| attr.name != "transform") {
        return Err(
            other.error(format!("a #[transform] is wired in the settings, and #[{}] cannot go with it", other.name))
        );
    }
    let args = item::main_attr(attrs, "transform", &[], "#[transform]")?.args()?;
    let mut name = item.sig.ident.unraw().to_string();
    for (key, arg) in args::keyed(&args)? {
        name = if key == "name" { arg.value()?.text()? } else { return Err(arg.unknown("key", ["name"])) };
    }
    let (inputs, function) = signature::parse(&item.sig)?;
    let parameters: Vec<_> = inputs.iter().map(|input| (&input.name, input.optional)).collect();
    let registry = emit::registry();
    let parameters = parameters.emit();
    let package = quote!((::core::env!("CARGO_PKG_NAME"), ::core::env!("CARGO_PKG_VERSION")));
    Ok(emit::hidden(emit::submit(quote!(#registry.transform(#name, #package, #parameters, #function);))))
}
