//! The keys of `#[entity]` that make it a source.

use kindling_core::source::{Format, OnMalformed, Source};
use proc_macro2::TokenStream;
use quote::quote;
use syn::Result;

use crate::args::{self, Arg, ArgBody};
use crate::emit::{self, Emit};

/// A source, with the keys that it was made from. The registry makes it again from those keys.
pub struct ParsedSource {
    pub source: Source,
    given: Vec<(String, Vec<String>)>,
}

impl ParsedSource {
    pub fn parse(arg: &Arg) -> Result<Self> {
        let format: Format = arg.head.word()?;
        let mut parsed = Self { source: Source::new(format), given: Vec::new() };
        if let (ArgBody::Value(_), Some(place)) = (&arg.body, format.place()) {
            parsed.set(place, arg)?;
        } else if format != Format::Custom {
            args::keyed(arg.args()?)?.into_iter().try_for_each(|(key, option)| parsed.set(&key, option))?;
        }
        let keys: Vec<_> = parsed.given.iter().map(|(key, _)| key.as_str()).collect();
        parsed.source.check(&keys).map_err(|problem| arg.error(problem))?;
        Ok(parsed)
    }

    pub fn set(&mut self, key: &str, option: &Arg) -> Result<()> {
        let values = values(key, option)?;
        let is_known = self.source.format.keys().contains(&key);
        let at_fault = option.value().ok().filter(|_| is_known).unwrap_or(&option.head);
        self.source.set(key, &values).map_err(|problem| at_fault.error(problem))?;
        self.given.push((key.to_owned(), values));
        Ok(())
    }

    /// Whether its rows have columns that start with `_` and need no declaration.
    pub fn adds_hidden(&self) -> bool {
        self.source.fetch_options.changes || self.source.tells_deletes()
    }

    pub fn emit(&self, on_malformed: OnMalformed) -> TokenStream {
        let registry = emit::registry();
        let format = self.source.format.emit();
        let on_malformed = on_malformed.emit();
        let given = self.given.emit();
        quote!(#registry.source(#format, #on_malformed, #given))
    }
}

/// The text of the value of a source's or an export's `key`, or of each item of that.
pub fn values(key: &str, option: &Arg) -> Result<Vec<String>> {
    Ok(match key {
        "options" => option.pairs(|_, _| Ok(()))?.into_iter().flat_map(<[String; 2]>::from).collect(),
        "changes" | "skip_change_commits" | "spreadsheet" => vec![option.flag()?.to_string()],
        "start" | "end" if matches!(option.body, ArgBody::Args(_)) => {
            option.pairs(|_, _| Ok(()))?.iter().map(|(partition, offset)| format!("{partition}={offset}")).collect()
        }
        "start" | "format" | "on_data_loss" | "envelope" | "tombstones" if option.value()?.name().is_ok() => {
            vec![option.value()?.name()?.text]
        }
        _ => option.value()?.items().iter().map(|item| Ok(item.literal()?.to_string())).collect::<Result<_>>()?,
    })
}
