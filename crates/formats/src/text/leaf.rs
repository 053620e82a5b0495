//! Builds one column of single values from their text.

use std::ops::RangeInclusive;
use std::sync::Arc;

use chrono::{NaiveTime, TimeZone};
use datafusion::arrow::array::{
    ArrayRef, BinaryBuilder, BooleanBuilder, Date32Builder, Decimal128Builder, Float32Builder, Float64Builder,
    Int64Builder, StringViewBuilder, TimestampMicrosecondBuilder,
};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;
use kindling_base::error::Result;
use kindling_base::types::type_name;

use super::dates::{self, DateOrder, WrittenDateTime};
use super::numbers::{self, Inexact};
use super::{ParseContext, Problem, is_null_word};

/// Builds a column whose type is neither a list nor a record.
pub(crate) struct Leaf<'a> {
    context: &'a ParseContext,
    ty: DataType,
    values: Values,
    /// The column's key in the file's format detector. The next two fields keep the detector's answers.
    key: String,
    mark: Option<u8>,
    order: Option<Option<DateOrder>>,
    /// Whether an option changes what the usual forms mean, so that the fast path must not be taken.
    skips_fast_path: bool,
    /// Whether the point in `1.234` is known to be a decimal point.
    trusts_point: bool,
}

/// The Arrow builder for each type of column.
enum Values {
    Bool(BooleanBuilder),
    Int(Int64Builder, RangeInclusive<i64>),
    Float32(Float32Builder),
    Float64(Float64Builder),
    /// A decimal builder, its scale, and the least value that has too many digits.
    Decimal(Decimal128Builder, u32, i128),
    Date(Date32Builder),
    Timestamp(TimestampMicrosecondBuilder),
    Text(StringViewBuilder),
    Binary(BinaryBuilder),
}

impl<'a> Leaf<'a> {
    pub(super) fn new(context: &'a ParseContext, key: String, ty: &DataType, rows: usize) -> Self {
        let int = |min, max| Values::Int(Int64Builder::with_capacity(rows), min..=max);
        let values = match *ty {
            DataType::Boolean => Values::Bool(BooleanBuilder::with_capacity(rows)),
            DataType::Int8 => int(i8::MIN.into(), i8::MAX.into()),
            DataType::Int16 => int(i16::MIN.into(), i16::MAX.into()),
            DataType::Int32 => int(i32::MIN.into(), i32::MAX.into()),
            DataType::Int64 => int(i64::MIN, i64::MAX),
            DataType::Float32 => Values::Float32(Float32Builder::with_capacity(rows)),
            DataType::Float64 => Values::Float64(Float64Builder::with_capacity(rows)),
            DataType::Decimal128(precision, scale) => Values::Decimal(
                Decimal128Builder::with_capacity(rows).with_data_type(ty.clone()),
                scale as u32,
                10_i128.pow(precision.into()),
            ),
            DataType::Date32 => Values::Date(Date32Builder::with_capacity(rows)),
            DataType::Timestamp(..) => {
                Values::Timestamp(TimestampMicrosecondBuilder::with_capacity(rows).with_data_type(ty.clone()))
            }
            DataType::Binary => Values::Binary(BinaryBuilder::new()),
            _ => Values::Text(StringViewBuilder::with_capacity(rows)),
        };
        let options = &context.scan.options.given;
        let skips_fast_path =
            (ty.is_temporal() && options.date_format.is_some()) || (ty.is_numeric() && options.decimal == Some(b','));
        Self { context, ty: ty.clone(), values, key, mark: None, order: None, skips_fast_path, trusts_point: false }
    }

    pub(super) fn holds_text(&self) -> bool {
        matches!(self.values, Values::Text(_) | Values::Binary(_))
    }

    /// Adds the value that `text` stands for. After a problem, nothing was added.
    #[inline]
    pub(super) fn push(&mut self, text: &str) -> Result<(), Problem> {
        if self.context.scan.options.given.null.iter().any(|null| null == text) {
            self.push_null();
        } else if self.skips_fast_path || self.push_fast(text).is_none() {
            return self.push_slow(text.trim());
        }
        Ok(())
    }

    /// Adds bytes that are no text.
    pub(super) fn push_bytes(&mut self, bytes: &[u8]) -> Result<(), Problem> {
        let Values::Binary(values) = &mut self.values else {
            return Err(Problem::Malformed("is bytes that are no text; declare a `Vec<u8>`".into()));
        };
        values.append_value(bytes);
        Ok(())
    }

    /// Adds a number in JSON's own syntax, to which no decimal mark or grouping applies.
    pub(super) fn push_json_number(&mut self, text: &str) -> Result<(), Problem> {
        match self.ty.is_numeric() && self.context.scan.options.given.null.iter().all(|null| null != text) {
            true if self.push_fast(text).is_some() => Ok(()),
            true => self.push_number(text),
            false => self.push(text),
        }
    }

    #[inline]
    fn push_fast(&mut self, text: &str) -> Option<()> {
        let is_ambiguous = || !self.trusts_point && numbers::may_be_grouped(text);
        match &mut self.values {
            Values::Text(values) => values.append_value(text),
            Values::Binary(values) => values.append_value(text),
            Values::Int(values, range) => {
                values.append_value(numbers::fast_integer(text).filter(|value| range.contains(value))?)
            }
            Values::Decimal(values, scale, limit) if !is_ambiguous() => {
                values.append_value(numbers::fast_decimal(text, *scale).filter(|value| value.abs() < *limit)?)
            }
            Values::Float64(values) if !is_ambiguous() => {
                values.append_value(lexical_core::parse(text.as_bytes()).ok().filter(|value: &f64| value.is_finite())?)
            }
            Values::Float32(values) if !is_ambiguous() => {
                values.append_value(lexical_core::parse(text.as_bytes()).ok().filter(|value: &f32| value.is_finite())?)
            }
            Values::Date(values) => values.append_value(dates::fast_days(text.as_bytes())?),
            Values::Timestamp(values) => {
                values.append_value(instant(self.context, &dates::fast_timestamp(text.as_bytes())?).ok()?)
            }
            Values::Bool(_) | Values::Decimal(..) | Values::Float32(_) | Values::Float64(_) => return None,
        }
        Some(())
    }

    #[cold]
    fn push_slow(&mut self, text: &str) -> Result<(), Problem> {
        let is = |words: &[&str]| words.iter().any(|word| text.eq_ignore_ascii_case(word));
        if is_null_word(text) || self.context.scan.options.given.null.iter().any(|null| null == text) {
            self.push_null();
        } else if let Values::Bool(values) = &mut self.values {
            let yes = is(&["true", "1", "yes", "y", "t"]);
            let no = is(&["false", "0", "no", "n", "f"]);
            values.append_value(
                (yes || no)
                    .then_some(yes)
                    .ok_or_else(|| Problem::Malformed("is not true or false, yes or no, 1 or 0".into()))?,
            );
        } else if self.ty.is_temporal() {
            self.push_date(text)?;
        } else if self.ty.is_floating() && is(&["nan", "inf", "+inf", "-inf", "infinity", "+infinity", "-infinity"]) {
            self.push_number(text)?;
        } else {
            let given = self.context.scan.options.given.decimal;
            if given.is_some_and(|given| numbers::implied_mark(text).is_some_and(|implied| implied != given)) {
                return Err(Problem::Malformed("does not have the decimal mark that `decimal` gives".into()));
            }
            let normalized = numbers::normalize(text, || self.resolve_mark(text))?;
            self.push_number(&normalized)?;
        }
        Ok(())
    }

    fn resolve_mark(&mut self, text: &str) -> Result<u8, Problem> {
        let presumed = (self.context.presumes_point && text.contains('.') && !self.ty.is_integer()).then_some(b'.');
        let mark = match (self.context.scan.options.given.decimal, self.mark) {
            (Some(mark), _) | (_, Some(mark)) => Some(mark),
            (None, None) => self.context.detector.mark(&self.key, presumed)?,
        };
        // A mark that was only presumed for `1.234` must not decide a later `1,234`.
        self.mark = mark.filter(|_| {
            presumed.is_none() || self.context.detector.mark(&self.key, None).is_ok_and(|detected| detected.is_some())
        });
        self.trusts_point |= mark == Some(b'.');
        mark.ok_or(Problem::Ambiguous(
            "may be a fraction or have thousands, and the other numbers in the file do not tell; say which mark is the decimal one, with `decimal = \".\"` or `decimal = \",\"`",
        ))
    }

    fn push_number(&mut self, normalized: &str) -> Result<(), Problem> {
        let too_large = || Problem::Malformed(format!("does not fit in {}", type_name(&self.ty)));
        let exact = |scale| {
            numbers::exact(normalized, scale).map_err(|inexact| match inexact {
                Inexact::TooLarge => too_large(),
                Inexact::TooPrecise if self.ty.is_integer() => Problem::Malformed("is not a whole number".into()),
                Inexact::TooPrecise => {
                    Problem::Malformed(format!("has more decimal places than {}", type_name(&self.ty)))
                }
            })
        };
        let overflowed = |infinite: bool| infinite && normalized.ends_with(|c: char| c.is_ascii_digit() || c == '.');
        match &mut self.values {
            Values::Int(values, range) => values.append_value(
                i64::try_from(exact(0)?).ok().filter(|value| range.contains(value)).ok_or_else(too_large)?,
            ),
            Values::Decimal(values, scale, limit) => values.append_value(
                Some(exact(*scale)?).filter(|value| value.unsigned_abs() < *limit as u128).ok_or_else(too_large)?,
            ),
            Values::Float32(values) => values.append_value(
                normalized.parse().ok().filter(|value: &f32| !overflowed(value.is_infinite())).ok_or_else(too_large)?,
            ),
            Values::Float64(values) => values.append_value(
                normalized.parse().ok().filter(|value: &f64| !overflowed(value.is_infinite())).ok_or_else(too_large)?,
            ),
            Values::Bool(_) | Values::Date(_) | Values::Timestamp(_) | Values::Text(_) | Values::Binary(_) => {
                return Err(Problem::Malformed(format!("is a number where {} is declared", type_name(&self.ty))));
            }
        }
        Ok(())
    }

    fn push_date(&mut self, text: &str) -> Result<(), Problem> {
        let context = self.context;
        let options = &context.scan.options.given;
        let written = match &options.date_format {
            Some(format) => by_given_format(text, format, options.epoch_units())?,
            None => dates::parse(text, || {
                if self.order.is_none() {
                    self.order = Some(context.detector.order(&self.key)?);
                }
                Ok(self.order.flatten())
            })?,
        };
        self.push_written(&written)
    }

    /// Adds a date that has been parsed already, to a column of dates or timestamps.
    pub(super) fn push_written(&mut self, written: &WrittenDateTime) -> Result<(), Problem> {
        match &mut self.values {
            Values::Timestamp(values) => values.append_value(instant(self.context, written)?),
            Values::Date(values) if written.local.time() == NaiveTime::MIN => {
                values.append_value(written.local.date().to_epoch_days())
            }
            Values::Date(_)
            | Values::Bool(_)
            | Values::Int(..)
            | Values::Float32(_)
            | Values::Float64(_)
            | Values::Decimal(..)
            | Values::Text(_)
            | Values::Binary(_) => {
                return Err(Problem::Malformed("has a time, which a Date would lose (a Timestamp keeps it)".into()));
            }
        }
        Ok(())
    }

    pub(super) fn push_null(&mut self) {
        match &mut self.values {
            Values::Bool(values) => values.append_null(),
            Values::Int(values, _) => values.append_null(),
            Values::Float32(values) => values.append_null(),
            Values::Float64(values) => values.append_null(),
            Values::Decimal(values, ..) => values.append_null(),
            Values::Date(values) => values.append_null(),
            Values::Timestamp(values) => values.append_null(),
            Values::Text(values) => values.append_null(),
            Values::Binary(values) => values.append_null(),
        }
    }

    pub(super) fn finish(mut self) -> Result<ArrayRef> {
        Ok(match &mut self.values {
            Values::Bool(values) => Arc::new(values.finish()),
            Values::Int(values, _) => cast(&values.finish(), &self.ty)?,
            Values::Float32(values) => Arc::new(values.finish()),
            Values::Float64(values) => Arc::new(values.finish()),
            Values::Decimal(values, ..) => Arc::new(values.finish()),
            Values::Date(values) => Arc::new(values.finish()),
            Values::Timestamp(values) => Arc::new(values.finish()),
            Values::Text(values) => Arc::new(values.finish()),
            Values::Binary(values) => Arc::new(values.finish()),
        })
    }
}

/// Reads a date by the user's `date_format`. One format serves the whole source, so its other columns may still be ISO.
fn by_given_format(text: &str, format: &str, epoch_units: Option<i64>) -> Result<WrittenDateTime, Problem> {
    let given = epoch_units.map_or_else(|| dates::by_format(text, format), |units| dates::by_epoch(text, units));
    let iso = || dates::fast_date(text.as_bytes().get(..10)?).and_then(|_| dates::by_format(text, "%Y-%m-%d"));
    given.or_else(iso).ok_or_else(|| {
        Problem::Malformed(match epoch_units.is_some() && text.parse::<f64>().is_ok() {
            true => format!(
                "is no time in the years 1 to 9999 by `{format}`; `date_format` gives its unit: \"epoch_seconds\", \"epoch_millis\", \"epoch_micros\" or \"epoch_nanos\""
            ),
            false => format!("is not a date of the form `{format}`"),
        })
    })
}

/// Microseconds since 1970 in UTC.
#[inline]
fn instant(context: &ParseContext, written: &WrittenDateTime) -> Result<i64, Problem> {
    let Some(zone) = context.scan.options.timezone.filter(|_| written.offset.is_none()) else {
        return Ok(written.local.and_utc().timestamp_micros() - i64::from(written.offset.unwrap_or(0)) * 1_000_000);
    };
    let instants = zone.from_local_datetime(&written.local);
    if let chrono::LocalResult::Ambiguous(..) = instants {
        context.scan.warn(
            &context.file,
            "clocks",
            &format!("{} came twice in {zone}, as the clocks went back; the first is taken", written.local),
        );
    }
    instants
        .earliest()
        .map(|instant| instant.timestamp_micros())
        .ok_or_else(|| Problem::Malformed(format!("never was in {zone}, as the clocks went forward")))
}
