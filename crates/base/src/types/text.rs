//! Values as text for other programs, with nothing cut or rounded.

use std::io::Write;
use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{Array, AsArray, StringViewArray};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::json::writer::{Encoder, EncoderFactory, EncoderOptions, NullableEncoder, make_encoder};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};

use crate::error::Result;

/// Writes the values of one array of a storable type: times in ISO 8601, bytes in hex, and lists and records in JSON.
pub struct ValueWriter<'a> {
    values: &'a dyn Array,
    form: Form<'a>,
}

enum Form<'a> {
    Text(&'a StringViewArray),
    Display(ArrayFormatter<'a>),
    Json(NullableEncoder<'a>),
}

impl<'a> ValueWriter<'a> {
    pub fn new(values: &'a dyn Array) -> Result<Self> {
        let form = match values.data_type() {
            DataType::Utf8View => Form::Text(values.as_string_view()),
            nested if nested.is_nested() => return Self::json(values),
            _ => Form::Display(ArrayFormatter::try_new(values, &FormatOptions::new())?),
        };
        Ok(Self { values, form })
    }

    /// Writes every value as JSON. A float that JSON has no number for is a string, such as `"NaN"`.
    pub fn json(values: &'a dyn Array) -> Result<Self> {
        // The encoder only hands the field to the factory.
        static FIELD: LazyLock<FieldRef> = LazyLock::new(|| Arc::new(Field::new("", DataType::Null, true)));
        static OPTIONS: LazyLock<EncoderOptions> = LazyLock::new(|| {
            EncoderOptions::default().with_explicit_nulls(true).with_encoder_factory(Arc::new(Floats))
        });
        Ok(Self { values, form: Form::Json(make_encoder(&FIELD, values, &OPTIONS)?) })
    }

    /// Adds the value of `row` to `out`, or returns `false` if it is null.
    pub fn write(&mut self, row: usize, out: &mut Vec<u8>) -> Result<bool> {
        match &mut self.form {
            _ if self.values.is_null(row) => return Ok(false),
            Form::Text(values) => out.extend_from_slice(values.value(row).as_bytes()),
            Form::Display(values) => out.extend_from_slice(values.value(row).try_to_string()?.as_bytes()),
            Form::Json(values) => values.encode(row, out),
        }
        Ok(true)
    }
}

/// Arrow's own encoder would write null for a float that is not finite.
#[derive(Debug)]
struct Floats;

struct FloatEncoder<'a>(ArrayFormatter<'a>);

impl EncoderFactory for Floats {
    fn make_default_encoder<'a>(
        &self,
        _: &'a FieldRef,
        values: &'a dyn Array,
        _: &'a EncoderOptions,
    ) -> Result<Option<NullableEncoder<'a>>, ArrowError> {
        if !values.data_type().is_floating() {
            return Ok(None);
        }
        let encoder = FloatEncoder(ArrayFormatter::try_new(values, &FormatOptions::new())?);
        Ok(Some(NullableEncoder::new(Box::new(encoder), values.nulls().cloned())))
    }
}

impl Encoder for FloatEncoder<'_> {
    fn encode(&mut self, row: usize, out: &mut Vec<u8>) {
        _ = match self.0.value(row).to_string().as_str() {
            word @ ("NaN" | "inf" | "-inf") => write!(out, "\"{}\"", word.replace("inf", "Infinity")),
            number => write!(out, "{number}"),
        };
    }
}
