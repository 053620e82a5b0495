//! The keys of `#[entity]` that make it a source.

use kindling_core::source::{Format, OnMalformed, Source};
use proc_macro2::TokenStream;
use quote::quote;
use syn::Result;

use crate::args::{self, Arg, Tail};
use crate::emit::{self, Emit};

/// A source, with the keys that it was made from. The runtime makes it again from those.
pub struct Declared {
    pub source: Source,
    given: Vec<(String, Vec<String>)>,
}

impl Declared {
    pub fn parse(arg: &Arg) -> Result<Self> {
        let format: Format = arg.head.word()?;
        let mut declared = Self { source: Source::new(format), given: Vec::new() };
        match (&arg.tail, format.place()) {
            _ if format == Format::Custom => {}
            (Tail::Value(_), Some(place)) => declared.set(place, arg)?,
            _ => args::keyed(arg.args()?)?.into_iter().try_for_each(|(key, option)| declared.set(&key, option))?,
        }
        let keys: Vec<_> = declared.given.iter().map(|(key, _)| key.as_str()).collect();
        declared.source.check(&keys).map_err(|problem| arg.error(problem))?;
        Ok(declared)
    }

    pub fn set(&mut self, key: &str, option: &Arg) -> Result<()> {
        let values = match (key, &option.tail) {
            ("options", _) => option.pairs(|_, _| Ok(()))?.into_iter().flat_map(<[String; 2]>::from).collect(),
            ("changes", _) => vec![option.flag()?.to_string()],
            ("start" | "format" | "on_data_loss", Tail::Value(word)) if word.name().is_ok() => vec![word.name()?.text],
            _ => option.value()?.items().iter().map(|item| Ok(item.literal()?.to_string())).collect::<Result<_>>()?,
        };
        let is_known = self.source.format.keys().contains(&key);
        let guilty = option.value().ok().filter(|_| is_known).unwrap_or(&option.head);
        self.source.set(key, &values).map_err(|problem| guilty.error(problem))?;
        self.given.push((key.to_owned(), values));
        Ok(())
    }

    pub fn emit(&self, on_malformed: OnMalformed) -> TokenStream {
        let (registry, format) = (emit::registry(), self.source.format.emit());
        let (on_malformed, given) = (on_malformed.emit(), self.given.emit());
        quote!(#registry.source(#format, #on_malformed, #given))
    }
}
