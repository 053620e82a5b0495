//! Infers the types of a table's columns from their cells.

use kindling_base::error::{ErrorKind, Result};
use kindling_core::source::ReadOptions;

use crate::infer::{FileColumns, InferredType};

/// The type of one column's cells so far.
#[derive(Clone, Default)]
pub(crate) struct ColumnType {
    plain: InferredType,
    /// The type if `date_format` is tried first. A format such as `%Y%m%d` also fits some ids, so it counts only if it
    /// suits the whole column.
    formatted: InferredType,
}

impl ColumnType {
    /// Takes in a cell of text. With `commas`, it may have a decimal comma.
    #[inline]
    pub(crate) fn add_cell(&mut self, cell: &str, options: &ReadOptions, commas: bool) {
        let tries_format = options.date_format.is_some() && self.formatted != InferredType::Text;
        if (self.plain == InferredType::Text && !tries_format) || options.null.iter().any(|null| null == cell) {
            return;
        }
        let plain = InferredType::of_cell(cell, commas);
        if tries_format {
            self.formatted.join(InferredType::by_format(cell, options).unwrap_or_else(|| plain.clone()));
        }
        self.plain.join(plain);
    }

    /// Takes in a value whose type the file states.
    pub(crate) fn add_typed(&mut self, inferred: InferredType) {
        self.formatted.join(inferred.clone());
        self.plain.join(inferred);
    }

    fn finish(self) -> InferredType {
        if matches!(self.formatted, InferredType::Date | InferredType::Timestamp) { self.formatted } else { self.plain }
    }
}

/// The columns of a file, from its headers and their types.
pub(crate) fn file_columns(headers: Vec<String>, types: Vec<ColumnType>) -> Result<FileColumns> {
    let is_repeated = |name: &&String| headers.iter().filter(|other| other.eq_ignore_ascii_case(name)).count() > 1;
    if let Some(twice) = headers.iter().find(is_repeated) {
        return Err(ErrorKind::Refused.error(format!("two columns have the header `{twice}`; rename or remove one")));
    }
    let columns = headers.into_iter().zip(types.into_iter().map(ColumnType::finish)).collect();
    Ok(FileColumns { inferred: InferredType::Record(columns), ..FileColumns::default() })
}
