//! Matches the columns that are wanted with those that are there.

use datafusion::arrow::datatypes::{Field, Fields};
use kindling_core::words::quoted;

use crate::error::{Kind, Result};
use crate::types::fit::loose;
use crate::types::{abridged, header, holds_path};

/// The one of `wanted` that the name `found` stands for, whatever its case, spaces and punctuation.
///
/// Where several are alike, as `price` and `price %` are, the nearest takes it.
pub(super) fn field_for(wanted: &Fields, found: &str) -> Option<usize> {
    let spaceless = |name: &str| name.to_lowercase().replace([' ', '_'], "");
    let find = |form: &dyn Fn(&str) -> String| {
        let found = form(found);
        wanted.iter().position(|field| !holds_path(field) && form(header(field)) == found)
    };
    let exact = wanted.iter().position(|field| !holds_path(field) && header(field) == found);
    exact.or_else(|| {
        let alike = find(&loose)?;
        find(&spaceless).filter(|&nearer| loose(header(&wanted[nearer])) == loose(found)).or(Some(alike))
    })
}

/// For each of `wanted`, its position among `found`.
pub(super) fn positions(wanted: &Fields, found: &[String]) -> Result<Vec<Option<usize>>> {
    let mut positions = vec![None; wanted.len()];
    for (at, field) in found.iter().enumerate().filter_map(|(at, name)| Some((at, field_for(wanted, name)?))) {
        if let Some(first) = positions[field].replace(at) {
            let (twins, name) = (quoted([first, at].map(|at| abridged(&found[at]))), wanted[field].name());
            return Err(Kind::Refused
                .error(format!("the headers {twins} both match the column `{name}`; rename or remove one")));
        }
    }
    Ok(positions)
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
