//! The key `export` of `#[entity]`.

use kindling_core::export::{Export, ExportFormat};
use proc_macro2::TokenStream;
use quote::quote;
use syn::Result;

use crate::args::{self, Arg, ArgBody};
use crate::emit::{self, Emit};
use crate::source::values;

/// Checks each export in `export(…)`, and gives an expression in which the registry makes it from its keys.
pub fn parse(arg: &Arg) -> Result<Vec<TokenStream>> {
    match &arg.body {
        ArgBody::Args(exports) if !exports.is_empty() => exports.iter().map(parse_one).collect(),
        ArgBody::Args(_) | ArgBody::None | ArgBody::Value(_) | ArgBody::Expr(_) => {
            Err(arg.error(r#"say where it goes, as in `export(csv = "out/orders.csv")`"#))
        }
    }
}

fn parse_one(arg: &Arg) -> Result<TokenStream> {
    let format: ExportFormat = arg.head.word()?;
    let options = match arg.body {
        ArgBody::Value(_) => vec![(format.keys()[0].to_owned(), arg)],
        ArgBody::Args(_) | ArgBody::None | ArgBody::Expr(_) => args::keyed(arg.args()?)?,
    };
    let mut export = Export::new(format);
    let mut given = Vec::new();
    for (key, option) in options {
        let is_known = format.keys().contains(&key.as_str());
        let values = if is_known { values(&key, option)? } else { Vec::new() };
        let at_fault = option.value().ok().filter(|_| is_known).unwrap_or(&option.head);
        export.set(&key, &values).map_err(|problem| at_fault.error(problem))?;
        given.push((key, values));
    }
    export.check().map_err(|problem| arg.error(problem))?;
    let registry = emit::registry();
    let format = format.emit();
    let given = given.emit();
    Ok(quote!(#registry.export(#format, #given)))
}
