//! The columns of a source that declares none.
//!
//! Every value of every file is examined, and a column gets a type only if that loses nothing. Otherwise it stays text.

mod inferred_type;

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Fields, TimeUnit};
use datafusion::logical_expr::type_coercion::binary::binary_numeric_coercion;
use kindling_base::error::{Error, ErrorKind, Result};
use kindling_base::types::exact_cast::normalized_name;
use kindling_base::types::{self, type_name};
use serde::{Deserialize, Serialize};

pub use self::inferred_type::InferredType;
pub(crate) use self::inferred_type::is_float;
use crate::columns::spelling;
use crate::files::listing::SourceFile;
use crate::files::zip;
use crate::scan::Scan;

/// The columns that were found in one file.
#[derive(Default, Serialize, Deserialize)]
pub struct FileColumns {
    /// The columns whose types the file states, as a Parquet file does.
    pub(crate) typed: Fields,
    /// The columns that are written as text, as a record of the types that their values suggest.
    pub(crate) inferred: InferredType,
    /// The first record that gave no columns because it is broken. If no file gives any, this is the reason.
    pub(crate) unreadable: Option<Unreadable>,
}

/// A broken record, and where it is.
#[derive(Serialize, Deserialize)]
pub(crate) struct Unreadable {
    pub(crate) file: String,
    pub(crate) line: u64,
    pub(crate) problem: String,
}

/// Whether two names are spellings of one column.
fn is_same_name(a: &str, b: &str) -> bool {
    normalized_name(a) == normalized_name(b) && spelling(a) == spelling(b)
}

/// For each name in `new`, the position of the matching name in `known`. No two have the same one.
fn align<'a>(
    known: impl Iterator<Item = &'a String> + Clone,
    new: impl Iterator<Item = &'a String> + Clone,
) -> Vec<Option<usize>> {
    let position = |name: &String| {
        let is_near = |other: &String| {
            is_same_name(other, name) && new.clone().all(|sibling| sibling == name || !is_same_name(sibling, other))
        };
        // Delta takes names that differ only in case for one, so they cannot be two columns.
        let in_another_case =
            |other: &String| other.eq_ignore_ascii_case(name) && new.clone().all(|sibling| sibling != other);
        let find = |matches: &dyn Fn(&String) -> bool| known.clone().position(matches);
        find(&|other| other == name).or_else(|| find(&in_another_case)).or_else(|| find(&is_near))
    };
    new.clone().map(position).collect()
}

/// Joins the columns of all `files` to those already `known`. It gives the schema, and the inferred type to store.
pub fn columns(scan: &Scan, files: Vec<FileColumns>, known: InferredType) -> Result<(Fields, InferredType)> {
    let has_epoch_format = scan.options.given.has_epoch_format();
    if has_epoch_format {
        scan.warnings.warn(format!(
            "{}: an epoch `date_format` applies only to declared columns, so numbers stay numbers; declare the times as `Timestamp`",
            scan.entity
        ));
    }
    let mut typed = Fields::empty();
    let mut inferred = known.clone();
    let mut unreadable = None;
    for mut file in files {
        if has_epoch_format {
            file.inferred.keep_times_of(&known);
        }
        typed = join_fields(&typed, &file.typed)?;
        inferred.join(file.inferred);
        unreadable = unreadable.or(file.unreadable);
    }
    let with_a_type =
        |field: &Arc<Field>| Field::new(field.name(), types::null_as_text(field.data_type().clone()), true);
    let mut fields: Vec<_> = typed.iter().map(with_a_type).map(Arc::new).collect();
    if let DataType::Struct(inferred_fields) = inferred.data_type() {
        let is_new = |field: &&Arc<Field>| typed.iter().all(|own| !is_same_name(own.name(), field.name()));
        fields.extend(inferred_fields.iter().filter(is_new).cloned());
    }
    match unreadable {
        _ if !fields.is_empty() => Ok((fields.into(), inferred)),
        Some(Unreadable { file, line, problem }) => Err(ErrorKind::Refused.error(problem).at_line(line).in_file(file)),
        None => Err(ErrorKind::Absent.error("its files are empty, so its columns are not known")),
    }
}

/// The `known` columns that one of `files` lacks, although it has others.
pub fn lacking(files: &[FileColumns], known: &InferredType) -> Vec<String> {
    let InferredType::Record(known) = known else { return Vec::new() };
    let lacks = |file: &FileColumns, name: &String| match &file.inferred {
        InferredType::Record(own) if file.typed.is_empty() && !own.is_empty() => {
            !own.iter().any(|(other, _)| other.eq_ignore_ascii_case(name) || is_same_name(other, name))
        }
        _ => false,
    };
    known.iter().map(|(name, _)| name).filter(|name| files.iter().any(|file| lacks(file, name))).cloned().collect()
}

/// The columns of `file`, or of the files in it, including those of their `key=value` folders.
pub(crate) fn file_columns(scan: &Scan, file: &SourceFile) -> Result<FileColumns> {
    let mut all = FileColumns { inferred: InferredType::Record(Vec::new()), ..FileColumns::default() };
    for member in zip::expand(scan, file)? {
        let name_member = |error: Error| match member.display_path.strip_prefix(&file.display_path) {
            Some(name) if member.member.is_some() => error.within(name.trim_start_matches('/')),
            _ => error,
        };
        let own = scan.file_format()?.infer_columns(scan, &member).map_err(name_member)?;
        all.typed = join_fields(&all.typed, &own.typed)?;
        all.inferred.join(own.inferred);
        all.unreadable = all.unreadable.or(own.unreadable);
        for (key, value) in member.folder_values() {
            let inferred = value.map_or(InferredType::Nothing, |value| InferredType::of_cell(&value, false));
            all.inferred.join(InferredType::Record(vec![(key, inferred)]));
        }
    }
    Ok(all)
}

fn join_fields(known: &Fields, new: &Fields) -> Result<Fields> {
    let mut fields = known.to_vec();
    for (at, field) in
        align(known.iter().map(|field| field.name()), new.iter().map(|field| field.name())).into_iter().zip(new)
    {
        match at {
            Some(at) => {
                fields[at] = Arc::new(Field::new(
                    known[at].name(),
                    join_types(field.name(), known[at].data_type(), field.data_type())?,
                    true,
                ))
            }
            None => fields.push(field.clone()),
        }
    }
    Ok(fields.into())
}

fn join_types(name: &str, a: &DataType, b: &DataType) -> Result<DataType> {
    let differs = || {
        let a = type_name(a);
        let b = type_name(b);
        ErrorKind::Refused
            .error(format!("`{name}` is {a} in some files and {b} in others; declare it, or read them as two sources"))
    };
    match (a, b) {
        (DataType::Null, one) | (one, DataType::Null) => Ok(one.clone()),
        (DataType::Struct(a), DataType::Struct(b)) => Ok(DataType::Struct(join_fields(a, b)?)),
        (DataType::List(a), DataType::List(b)) => {
            Ok(types::list_of(join_types(name, a.data_type(), b.data_type())?, true))
        }
        _ if a == b => Ok(a.clone()),
        (DataType::Time32(_) | DataType::Time64(_), DataType::Time32(_) | DataType::Time64(_)) => {
            Ok(DataType::Time64(TimeUnit::Nanosecond))
        }
        (DataType::Duration(a), DataType::Duration(b)) => Ok(DataType::Duration(*a.max(b))),
        (DataType::Decimal128(digits, _), float) | (float, DataType::Decimal128(digits, _))
            if float.is_floating() && u32::from(*digits) > f64::DIGITS =>
        {
            Err(differs())
        }
        _ if a.is_numeric() && b.is_numeric() && (a.is_floating() || b.is_floating()) => Ok(DataType::Float64),
        _ => binary_numeric_coercion(a, b).ok_or_else(differs),
    }
}

#[cfg(test)]
mod tests {
    use kindling_core::source::Format;

    use super::InferredType::Nothing;
    use super::*;

    /// Checks the columns of a source whose files have these keys and contents.
    #[track_caller]
    fn check_files(format: Format, files: &[(&str, &str)], expected: &str) {
        let scan = Scan::for_test(format, Vec::new());
        let found = files.iter().map(|(key, content)| file_columns(&scan, &scan.put_test_file(key, content)).unwrap());
        let (fields, _) = columns(&scan, found.collect(), Nothing).unwrap();
        assert_eq!(type_name(&DataType::Struct(fields)), expected);
    }

    #[test]
    fn csv_files_are_joined_by_header() {
        let files = [("day=2024-01-31/a.csv", "id,Unit Price\n1,2\n"), ("b.csv", "unit_price;note\n2,5;x\n")];
        check_files(Format::Csv, &files, "{ id: i64, Unit Price: f64, day: Date, note: String }");
    }

    #[test]
    fn names_that_differ_in_a_sign_stay_apart() {
        let files = [("a.csv", "tax $\n1\n"), ("b.csv", "Tax %\n0.5\n"), ("c.csv", "TAX_%\n2\n")];
        check_files(Format::Csv, &files, "{ tax $: i64, Tax %: f64 }");
        let scan = Scan::for_test(Format::Json, Vec::new());
        scan.check_read("a.json", "{\"A+\":1}\n{\"A-\":2}\n", "A+|A- / 1|- / -|2", "");
    }

    #[test]
    fn json_records_are_joined_at_every_depth() {
        let lines = "{\"id\":\"7\",\"tags\":[1],\"at\":{\"x\":1}}\n{\"tags\":[2.5,null],\"at\":{\"y\":true}}\n";
        check_files(Format::Json, &[("a.json", lines)], "{ id: String, tags: Vec<f64>, at: { x: i64, y: bool } }");
    }

    #[test]
    fn stated_types_are_widened_or_refused() {
        let join = |a, b| join_types("total", &a, &b).map_err(|error| error.to_string());
        assert_eq!(join(DataType::Int32, DataType::Int64), Ok(DataType::Int64));
        assert_eq!(join(DataType::Int32, DataType::Float32), Ok(DataType::Float64));
        assert_eq!(join(DataType::Null, DataType::Date32), Ok(DataType::Date32));
        assert_eq!(
            join(DataType::Decimal128(20, 2), DataType::Float64).unwrap_err(),
            "`total` is Decimal<20, 2> in some files and f64 in others; declare it, or read them as two sources"
        );
    }
}
