//! Kindling's attributes and macros. Use them through the `kindling` crate.
//!
//! Each works in stages: parse the arguments, check them, and expand to a registration for
//! `inventory` with constants through which the compiler checks the wiring.
//!
//! Invariants: nothing here depends on the runtime; one mistake gives one error, on the
//! token that is wrong; and the user's item is emitted even then, so that the IDE still sees it.

mod args;
mod emit;
mod entity;
mod export;
mod fields;
mod function;
mod interceptors;
mod item;
mod pipe;
mod pipe_node;
mod rules;
mod signature;
mod source;
mod sql;
mod transform;
mod validate;

use proc_macro::TokenStream;

#[doc = include_str!("../docs/entity.md")]
#[proc_macro_attribute]
pub fn entity(args: TokenStream, item: TokenStream) -> TokenStream {
    item::expand("entity", args.into(), item.into()).into()
}

#[doc = include_str!("../docs/pipe.md")]
#[proc_macro_attribute]
pub fn pipe(args: TokenStream, item: TokenStream) -> TokenStream {
    item::expand("pipe", args.into(), item.into()).into()
}

#[doc = include_str!("../docs/transform.md")]
#[proc_macro_attribute]
pub fn transform(args: TokenStream, item: TokenStream) -> TokenStream {
    item::expand("transform", args.into(), item.into()).into()
}

#[doc = include_str!("../docs/validate.md")]
#[proc_macro_attribute]
pub fn validate(args: TokenStream, item: TokenStream) -> TokenStream {
    item::expand("validate", args.into(), item.into()).into()
}

#[doc = include_str!("../docs/pre_transform.md")]
#[proc_macro_attribute]
pub fn pre_transform(args: TokenStream, item: TokenStream) -> TokenStream {
    item::expand("pre_transform", args.into(), item.into()).into()
}

#[doc = include_str!("../docs/post_transform.md")]
#[proc_macro_attribute]
pub fn post_transform(args: TokenStream, item: TokenStream) -> TokenStream {
    item::expand("post_transform", args.into(), item.into()).into()
}

#[doc = include_str!("../docs/record.md")]
#[proc_macro_derive(Record, attributes(column))]
pub fn record(item: TokenStream) -> TokenStream {
    fields::record(syn::parse_macro_input!(item)).into()
}

#[doc = include_str!("../docs/sql.md")]
#[proc_macro]
pub fn sql(input: TokenStream) -> TokenStream {
    sql::expand("sql", input.into()).into()
}

#[doc = include_str!("../docs/query.md")]
#[proc_macro]
pub fn query(input: TokenStream) -> TokenStream {
    sql::expand("query", input.into()).into()
}

#[doc = include_str!("../docs/function.md")]
#[proc_macro_attribute]
pub fn function(args: TokenStream, item: TokenStream) -> TokenStream {
    function::expand(args.into(), item.into()).into()
}
