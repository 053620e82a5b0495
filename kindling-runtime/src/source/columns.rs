//! Matches the columns that are wanted with those that are there.

use datafusion::arrow::datatypes::{Field, Fields};
use kindling_core::words::quoted;

use crate::error::{Kind, Result};
use crate::types::fit::loose;
use crate::types::{abridged, header, holds_path};

/// For each of `wanted`, its position among `found`, whatever its case, spaces and punctuation.
pub(super) fn positions(wanted: &Fields, found: &[String]) -> Result<Vec<Option<usize>>> {
    let loosened: Vec<_> = found.iter().map(|name| loose(name)).collect();
    let position = |field: &Field| {
        let (name, key) = (header(field), loose(header(field)));
        // `price` and `price %` may both be wanted, and then each has its own.
        let taken = |other: &str| other != name && wanted.iter().any(|field| header(field) == other);
        let matches: Vec<_> =
            (0..found.len()).filter(|&at| loosened[at] == key && !taken(&found[at]) && !holds_path(field)).collect();
        match matches[..] {
            [] => Ok(None),
            [at] => Ok(Some(at)),
            _ => {
                let twins = quoted(matches.iter().map(|&at| abridged(&found[at])));
                Err(Kind::Refused.error(format!(
                    "the headers {twins} all match the column `{}`; rename or remove all but one",
                    field.name()
                )))
            }
        }
    };
    wanted.iter().map(|field| position(field)).collect()
}

/// Says that a declared column is not among `found`: as an error if it is required.
pub(super) fn missing(field: &Field, found: &[String]) -> Result<String> {
    let name = header(field);
    if field.is_nullable() {
        return Ok(format!("there is no column `{name}`, so it is null"));
    }
    let headers = quoted(found.iter().take(100).map(|name| abridged(name)));
    Err(Kind::Refused.error(format!(
        "there is no column `{name}`; the headers are {headers}. Give its header with #[column(name = \"…\")], or make the field an `Option`"
    )))
}
