//! The functions that are executed. All but `GET`, `GET_ALL` and `ENCODE` take one argument, which is JSON.

use std::borrow::Cow;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Int64Array};
use datafusion::arrow::datatypes::{DataType, Field, Int64Type};
use datafusion::arrow::json::writer::{EncoderOptions, make_encoder};
use datafusion::common::{Result, exec_err};

use super::document::{Level, compact, find, is_valid, unquote, validate};
use super::path::{self, Step};
use crate::define::texts::{strict_cast, text_array, text_list_array, text_list_type, texts};
use crate::define::{Arguments, Kernel};
use crate::dialect::Dialect;

/// The compact JSON at a path. The path is text, an index, or a list of keys and indexes.
pub(super) const GET: Kernel = Kernel { name: "kindling_json_get", returns: |_| DataType::Utf8View, compute: get };

/// The list of the values at a path with wildcards. The third argument says whether they are unquoted.
pub(super) const GET_ALL: Kernel = Kernel { name: "kindling_json_get_all", returns: text_list_type, compute: get_all };

pub(super) const UNQUOTE: Kernel = Kernel {
    name: "kindling_json_unquote",
    returns: |_| DataType::Utf8View,
    compute: |arguments| text_array(texts(arguments, 0)?.iter().map(|json| json.map_or(Ok(None), unquote))),
};

pub(super) const PARSE: Kernel = Kernel {
    name: "kindling_json_parse",
    returns: |_| DataType::Utf8View,
    compute: |arguments| {
        let documents = texts(arguments, 0)?;
        documents.iter().flatten().try_for_each(validate)?;
        Ok(Arc::new(documents))
    },
};

pub(super) const TRY_PARSE: Kernel = Kernel {
    name: "kindling_json_try_parse",
    returns: |_| DataType::Utf8View,
    compute: |arguments| text_array(texts(arguments, 0)?.iter().map(|json| Ok(json.filter(|json| is_valid(json))))),
};

pub(super) const IS_VALID: Kernel = Kernel {
    name: "kindling_json_valid",
    returns: |_| DataType::Boolean,
    compute: |arguments| Ok(Arc::new(BooleanArray::from_unary(&texts(arguments, 0)?, is_valid))),
};

pub(super) const ARRAY_LENGTH: Kernel =
    Kernel { name: "kindling_json_array_length", returns: |_| DataType::Int64, compute: array_length };

pub(super) const KEYS: Kernel = Kernel { name: "kindling_json_keys", returns: text_list_type, compute: keys };

pub(super) const TYPE: Kernel = Kernel {
    name: "kindling_json_type",
    returns: |_| DataType::Utf8View,
    compute: |arguments| text_array(texts(arguments, 0)?.iter().map(|json| json.map(type_name).transpose())),
};

/// Any value as JSON.
pub(super) const ENCODE: Kernel =
    Kernel { name: "kindling_json_encode", returns: |_| DataType::Utf8View, compute: encode };

pub(super) fn register(dialect: &mut Dialect) {
    let kernels = [GET, GET_ALL, UNQUOTE, PARSE, TRY_PARSE, IS_VALID, ARRAY_LENGTH, KEYS, TYPE, ENCODE];
    dialect.functions.extend(kernels.map(Kernel::function));
}

/// The steps of each row's path. Neighbouring rows with the same path share them.
fn paths(arguments: &Arguments) -> Result<Vec<Option<Arc<[Step]>>>> {
    let paths = arguments.array(1)?;
    if paths.data_type().is_integer() {
        let indexes = strict_cast(&paths, &DataType::Int64)?;
        let indexes = indexes.as_primitive::<Int64Type>().iter();
        return Ok(indexes.map(|index| Some([Step::Index(index?)].into())).collect());
    }
    if paths.data_type().is_nested() {
        let lists = strict_cast(&paths, &text_list_type(&[]))?;
        let steps =
            |list: ArrayRef| list.as_string_view().iter().map(|key| Some(Step::KeyOrIndex(key?.into()))).collect();
        return Ok(lists.as_list::<i32>().iter().map(|list| list.and_then(steps)).collect());
    }
    let paths = texts(arguments, 1)?;
    let mut previous = None;
    let mut steps = None;
    let parsed = paths.iter().map(|text| {
        if text != previous {
            steps = text.map(path::parse).transpose()?.map(Arc::from);
            previous = text;
        }
        Ok(steps.clone())
    });
    parsed.collect()
}

fn get(arguments: &Arguments) -> Result<ArrayRef> {
    text_array(texts(arguments, 0)?.iter().zip(paths(arguments)?).map(|(json, steps)| {
        let Some((json, steps)) = json.zip(steps) else { return Ok(None) };
        if steps.iter().any(Step::is_wildcard) {
            return exec_err!(
                "a JSON path with `*` gives a list, so it must be a literal in `json_extract` or `json_extract_string`"
            );
        }
        Ok(find(json, &steps)?.pop().map(compact))
    }))
}

fn get_all(arguments: &Arguments) -> Result<ArrayRef> {
    let unquotes = strict_cast(&arguments.array(2)?, &DataType::Boolean)?.as_boolean().true_count() > 0;
    let item = |json| match compact(json) {
        json if unquotes => Ok(unquote(&json)?.map(Cow::into_owned)),
        json => Ok(Some(json.into_owned())),
    };
    let documents = texts(arguments, 0)?;
    text_list_array(documents.iter().zip(paths(arguments)?).map(|(json, steps)| {
        json.zip(steps).map(|(json, steps)| find(json, &steps)?.into_iter().map(item).collect()).transpose()
    }))
}

fn array_length(arguments: &Arguments) -> Result<ArrayRef> {
    let length = |json: &str| {
        Ok(match Level::read(json)? {
            Level::Array(items) => items.len() as i64,
            Level::Object(_) | Level::Scalar => 0,
        })
    };
    Ok(Arc::new(texts(arguments, 0)?.iter().map(|json| json.map(length).transpose()).collect::<Result<Int64Array>>()?))
}

fn keys(arguments: &Arguments) -> Result<ArrayRef> {
    text_list_array(texts(arguments, 0)?.iter().map(|json| {
        Ok(json.map(Level::read).transpose()?.map(|level| match level {
            Level::Object(members) => members.into_iter().map(|(key, _)| Some(key)).collect(),
            Level::Array(_) | Level::Scalar => Vec::new(),
        }))
    }))
}

fn type_name(json: &str) -> Result<&'static str> {
    validate(json)?;
    Ok(match json.trim_start().as_bytes().first() {
        Some(b'{') => "object",
        Some(b'[') => "array",
        Some(b'"') => "string",
        Some(b't' | b'f') => "boolean",
        Some(b'n') => "null",
        _ => "number",
    })
}

fn encode(arguments: &Arguments) -> Result<ArrayRef> {
    let values = arguments.array(0)?;
    let field = Arc::new(Field::new("value", values.data_type().clone(), true));
    let options = EncoderOptions::default().with_explicit_nulls(true);
    let mut encoder = make_encoder(&field, &values, &options)?;
    let nulls = values.logical_nulls();
    text_array((0..values.len()).map(|row| {
        Ok(nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)).then(|| {
            let mut json = Vec::new();
            encoder.encode(row, &mut json);
            String::from_utf8_lossy(&json).into_owned()
        }))
    }))
}
