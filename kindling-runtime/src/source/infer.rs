//! The columns of a source that declares none.
//!
//! Every value of every file is looked at, and a column gets a type only if that loses
//! nothing. Otherwise it stays text.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Fields};
use datafusion::logical_expr::type_coercion::binary::binary_numeric_coercion;
use kindling_core::source::{Format, ReadOptions};
use serde::{Deserialize, Serialize};

use super::files::Reading;
use super::listing::SourceFile;
use super::text::{dates, is_null_word, numbers};
use super::{csv, json, parquet};
use crate::error::{Kind, Result};
use crate::types::fit::loose;
use crate::types::{self, spelled};

/// The narrowest type that holds every value seen. An incremental pipe stores it, so that a
/// later file is read the same way.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Guess {
    #[default]
    Nothing,
    Bool,
    Int,
    /// Integers too long for a float to hold exactly.
    Long,
    Float,
    Date,
    Timestamp,
    Text,
    List(Box<Guess>),
    Record(Vec<(String, Guess)>),
}

impl Guess {
    /// The type of a cell. With `commas`, it may have a decimal comma.
    pub(super) fn of_cell(cell: &str, commas: bool) -> Self {
        let cell = cell.trim();
        if is_null_word(cell) {
            Self::Nothing
        } else if cell.eq_ignore_ascii_case("true") || cell.eq_ignore_ascii_case("false") {
            Self::Bool
        } else if let Some(number) = Self::of_number(cell, commas) {
            number
        } else {
            Self::of_text(cell)
        }
    }

    /// `None` unless the text can be made again from the number: `007`, `+33` and `12E3` are codes.
    pub(super) fn of_number(text: &str, commas: bool) -> Option<Self> {
        let unsigned = text.strip_prefix('-').unwrap_or(text);
        match unsigned.as_bytes() {
            b"NaN" | b"inf" | b"Infinity" => return Some(Self::Float),
            [b'0', b'0'..=b'9', ..] => return None,
            [b'0'..=b'9' | b'.', ..] => {}
            _ => return None,
        }
        if unsigned.bytes().all(|byte| byte.is_ascii_digit()) {
            return text.parse::<i64>().ok().map(|_| if unsigned.len() > 15 { Self::Long } else { Self::Int });
        }
        let plain = || unsigned.contains(['.', '-', '+']) && is_float(text);
        let with_comma = || {
            commas
                && text.contains(',')
                && numbers::plain(text, || Ok(b',')).is_ok_and(|plain| plain.contains('.') && is_float(&plain))
        };
        (plain() || with_comma()).then_some(Self::Float)
    }

    /// The type of text that has the form of the user's `date_format`.
    pub(super) fn by_format(text: &str, options: &ReadOptions) -> Option<Self> {
        let written = dates::by_format(text.trim(), options.date_format.as_ref()?)?;
        Some(if text.contains(':') || written.local.time() != chrono::NaiveTime::MIN {
            Self::Timestamp
        } else {
            Self::Date
        })
    }

    pub(super) fn of_text(text: &str) -> Self {
        match dates::iso_form(text) {
            Some(true) => Self::Timestamp,
            Some(false) => Self::Date,
            None => Self::Text,
        }
    }

    /// Widens to hold `other` too.
    pub(super) fn join(&mut self, other: Self) {
        *self = match (std::mem::take(self), other) {
            (Self::Nothing, one) | (one, Self::Nothing) => one,
            (Self::List(mut item), Self::List(other)) => {
                item.join(*other);
                Self::List(item)
            }
            (Self::Record(mut fields), Self::Record(others)) => {
                for (at, (name, other)) in
                    align(fields.iter().map(|field| &field.0), others.iter().map(|other| &other.0))
                        .into_iter()
                        .zip(others)
                {
                    match at {
                        Some(at) => fields[at].1.join(other),
                        None => fields.push((name, other)),
                    }
                }
                Self::Record(fields)
            }
            (a, b) if a == b => a,
            (Self::Int, wider @ (Self::Long | Self::Float)) | (wider @ (Self::Long | Self::Float), Self::Int) => wider,
            (Self::Date, Self::Timestamp) | (Self::Timestamp, Self::Date) => Self::Timestamp,
            _ => Self::Text,
        };
    }

    /// Decides what is still open, for good, and gives the type.
    fn settle(&mut self) -> DataType {
        match self {
            Self::Bool => DataType::Boolean,
            Self::Int | Self::Long => DataType::Int64,
            Self::Float => DataType::Float64,
            Self::Date => DataType::Date32,
            Self::Timestamp => types::timestamp(),
            Self::List(item) => types::list_of(item.settle(), true),
            Self::Record(fields) if !fields.is_empty() => DataType::Struct(
                fields.iter_mut().map(|(name, guess)| Field::new(name.as_str(), guess.settle(), true)).collect(),
            ),
            Self::Nothing | Self::Text | Self::Record(_) => {
                *self = Self::Text;
                types::TEXT
            }
        }
    }
}

/// Whether `text` is a number whose digits a float gives back.
pub(super) fn is_float(text: &str) -> bool {
    fn digits(text: &str) -> impl Iterator<Item = u8> + Clone {
        let mantissa = text.split(['e', 'E']).next().unwrap_or_default();
        mantissa.trim_matches(['-', '0', '.']).bytes().filter(u8::is_ascii_digit)
    }
    let (Ok(float), count) = (text.parse::<f64>(), digits(text).count()) else { return false };
    let gives_back = |printed: String| digits(&printed).eq(digits(text));
    count == 0 && float == 0.0
        || float.is_normal() && count <= f64::DIGITS as usize
        || float.is_finite()
            && count > 0
            && (gives_back(format!("{float:e}")) || gives_back(format!("{float:.*e}", count - 1)))
}

/// For each of `new`, the position of its namesake among `known`.
fn align<'a>(
    known: impl Iterator<Item = &'a String> + Clone,
    new: impl Iterator<Item = &'a String> + Clone,
) -> Vec<Option<usize>> {
    let position = |name: &String| {
        let near = || {
            known.clone().position(|other| loose(other) == loose(name) && new.clone().all(|sibling| sibling != other))
        };
        known.clone().position(|other| other == name).or_else(near)
    };
    new.clone().map(position).collect()
}

/// The columns that a look at each file has found, beginning with those already `known`.
pub(super) fn columns(looks: Vec<(Fields, Guess)>, known: Guess) -> Result<(Fields, Guess)> {
    let (mut typed, mut guess) = (Fields::empty(), known);
    for (fields, found) in looks {
        typed = join_fields(&typed, &fields)?;
        guess.join(found);
    }
    let mut fields = typed.to_vec();
    if matches!(&guess, Guess::Record(columns) if !columns.is_empty())
        && let DataType::Struct(guessed) = guess.settle()
    {
        fields.extend(
            guessed.iter().filter(|field| typed.iter().all(|own| loose(own.name()) != loose(field.name()))).cloned(),
        );
    }
    if fields.is_empty() {
        return Err(Kind::Absent.error("its files are empty, so its columns are not known"));
    }
    Ok((fields.into(), guess))
}

/// The columns that `file` gives types for, and a guess at those that are text.
pub(super) fn look_at(reading: &Arc<Reading>, file: &SourceFile) -> Result<(Fields, Guess)> {
    let (mut typed, mut guess) = (Fields::empty(), Guess::Record(Vec::new()));
    match reading.format {
        Format::Csv => guess.join(csv::guess(reading, file)?),
        Format::Json => guess.join(json::guess(reading, file)?),
        _ => {
            let fields = types::storable_schema(&parquet::fields(reading, file)?)?;
            typed = fields.fields().clone();
        }
    }
    for (key, value) in file.folder_values() {
        guess.join(Guess::Record(vec![(key, value.map_or(Guess::Nothing, |value| Guess::of_cell(&value, false)))]));
    }
    Ok((typed, guess))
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
        let (a, b) = (spelled(a), spelled(b));
        Kind::Refused
            .error(format!("`{name}` is {a} in some files and {b} in others; declare it, or read them as two sources"))
    };
    match (a, b) {
        (DataType::Null, one) | (one, DataType::Null) => Ok(one.clone()),
        (DataType::Struct(a), DataType::Struct(b)) => Ok(DataType::Struct(join_fields(a, b)?)),
        (DataType::List(a), DataType::List(b)) => {
            Ok(types::list_of(join_types(name, a.data_type(), b.data_type())?, true))
        }
        _ if a == b => Ok(a.clone()),
        (DataType::Decimal128(digits, _), float) | (float, DataType::Decimal128(digits, _))
            if float.is_floating() && u32::from(*digits) > f64::DIGITS =>
        {
            Err(differs())
        }
        _ if a.is_numeric() && b.is_numeric() && (a.is_floating() || b.is_floating()) => Ok(DataType::Float64),
        _ => binary_numeric_coercion(a, b).ok_or_else(differs),
    }
}
