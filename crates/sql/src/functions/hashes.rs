//! Hashes for surrogate keys. Users store their values, so none may ever change.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Int64Array};
use datafusion::arrow::datatypes::{DataType, Date32Type, Float64Type, Int64Type, TimeUnit};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::{Result, ScalarValue, exec_err, plan_err};
use datafusion::functions::crypto::expr_fn::{md5, sha224, sha256, sha384, sha512};
use datafusion::functions::encoding::expr_fn::encode;
use datafusion::logical_expr::{Expr, lit};
use sha1::{Digest, Sha1};
use twox_hash::XxHash3_128;

use crate::define::texts::{as_text, strict_cast, text_array};
use crate::define::{Arguments, Call, Kernel, Macro};
use crate::dialect::Dialect;

/// The low 64 bits of XXH3-128, without a seed, over the encodings of all arguments.
pub(crate) const HASH: Kernel = Kernel { name: "kindling_hash", returns: |_| DataType::Int64, compute: hash };
const SHA1: Kernel = Kernel { name: "kindling_sha1", returns: |_| DataType::Utf8View, compute: sha1 };

const MACROS: [Macro; 4] = [
    Macro { names: &["hash"], arguments: 1..=usize::MAX, expand: |call| Ok(HASH.call(call.arguments)) },
    Macro { names: &["md5", "md5_hex"], arguments: 1..=1, expand: |call| Ok(md5(message(&call))) },
    Macro { names: &["sha1", "sha", "sha1_hex"], arguments: 1..=1, expand: |call| Ok(SHA1.call(vec![message(&call)])) },
    Macro { names: &["sha2", "sha2_hex"], arguments: 1..=2, expand: sha2 },
];

pub(crate) fn register(dialect: &mut Dialect) {
    dialect.functions.extend([HASH, SHA1].map(Kernel::function));
    dialect.macros.extend(MACROS.into_iter().flat_map(Macro::functions));
}

/// What a digest is taken of: bytes, or else the value as text.
fn message(call: &Call) -> Expr {
    let value = call.arguments[0].clone();
    if call.types[0].is_binary() || call.types[0].is_string() { value } else { as_text(value) }
}

fn sha2(call: Call) -> Result<Expr> {
    let digest = match call.arguments.get(1).map(Expr::as_literal) {
        None | Some(Some(ScalarValue::Int64(Some(0 | 256)))) => sha256,
        Some(Some(ScalarValue::Int64(Some(224)))) => sha224,
        Some(Some(ScalarValue::Int64(Some(384)))) => sha384,
        Some(Some(ScalarValue::Int64(Some(512)))) => sha512,
        Some(_) if call.types[1].is_null() => return Ok(lit(ScalarValue::Utf8View(None))),
        Some(_) => return plan_err!("the second argument of `{}` must be 224, 256, 384 or 512", call.name),
    };
    Ok(as_text(encode(digest(message(&call)), lit("hex"))))
}

fn sha1(arguments: &Arguments) -> Result<ArrayRef> {
    let digit = |nibble: u8| char::from(b"0123456789abcdef"[usize::from(nibble)]);
    let hex =
        |message| Sha1::digest(message).iter().flat_map(|byte| [byte >> 4, byte & 15]).map(digit).collect::<String>();
    let messages = strict_cast(&arguments.array(0)?, &DataType::LargeBinary)?;
    text_array(messages.as_binary::<i64>().iter().map(|message| Ok(message.map(hex))))
}

fn hash(arguments: &Arguments) -> Result<ArrayRef> {
    let mut rows = vec![Vec::new(); arguments.rows];
    for values in arguments.arrays()? {
        append_encodings(&values, &mut rows)?;
    }
    Ok(Arc::new(Int64Array::from_iter_values(rows.iter().map(|row| XxHash3_128::oneshot(row) as i64))))
}

/// Appends to each of `rows` a letter for the kind of its value, the length of the content in 8 little-endian bytes, and
/// the content. Equal values have the same content, whatever their types' widths. A null is one zero byte.
fn append_encodings(values: &ArrayRef, rows: &mut [Vec<u8>]) -> Result<()> {
    let nulls = values.logical_nulls();
    let mut append = |kind: u8, content: &dyn Fn(usize) -> Result<Vec<u8>>| {
        for (at, row) in rows.iter_mut().enumerate() {
            if nulls.as_ref().is_some_and(|nulls| nulls.is_null(at)) {
                row.push(0);
                continue;
            }
            let content = content(at)?;
            row.push(kind);
            row.extend((content.len() as u64).to_le_bytes());
            row.extend(content);
        }
        Ok(())
    };
    let nanoseconds = |count: i64, each: i128| Ok((i128::from(count) * each).to_string().into_bytes());
    match values.data_type() {
        DataType::Dictionary(_, ty) => append_encodings(&strict_cast(values, ty)?, rows),
        DataType::Null => append(0, &|_| Ok(Vec::new())),
        DataType::Boolean => append(b'b', &|at| Ok(vec![values.as_boolean().value(at).into()])),
        ty if ty.is_string() || ty.is_binary() => {
            let bytes = strict_cast(values, &DataType::LargeBinary)?;
            append(if ty.is_string() { b's' } else { b'x' }, &|at| Ok(bytes.as_binary::<i64>().value(at).to_vec()))
        }
        ty if ty.is_floating() => {
            let floats = strict_cast(values, &DataType::Float64)?;
            // Adding zero turns a negative zero into zero.
            append(b'n', &|at| Ok((floats.as_primitive::<Float64Type>().value(at) + 0.0).to_string().into_bytes()))
        }
        ty if ty.is_numeric() => {
            let formatter = ArrayFormatter::try_new(values, &FormatOptions::new())?;
            append(b'n', &|at| {
                let digits = formatter.value(at).try_to_string()?;
                Ok(if digits.contains('.') {
                    digits.trim_end_matches('0').trim_end_matches('.').into()
                } else {
                    digits.into()
                })
            })
        }
        DataType::Date32 => {
            append(b't', &|at| nanoseconds(values.as_primitive::<Date32Type>().value(at).into(), 86_400_000_000_000))
        }
        DataType::Timestamp(unit, _) => {
            let each = match unit {
                TimeUnit::Second => 1_000_000_000,
                TimeUnit::Millisecond => 1_000_000,
                TimeUnit::Microsecond => 1_000,
                TimeUnit::Nanosecond => 1,
            };
            let counts = strict_cast(values, &DataType::Int64)?;
            append(b't', &|at| nanoseconds(counts.as_primitive::<Int64Type>().value(at), each))
        }
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            let lists = strict_cast(values, &DataType::LargeList(item.clone()))?;
            append(b'l', &|at| {
                let items = lists.as_list::<i64>().value(at);
                let mut encodings = vec![Vec::new(); items.len()];
                append_encodings(&items, &mut encodings).map(|()| encodings.concat())
            })
        }
        DataType::Struct(_) => {
            let mut encodings = vec![Vec::new(); values.len()];
            values.as_struct().columns().iter().try_for_each(|field| append_encodings(field, &mut encodings))?;
            append(b'r', &|at| Ok(encodings[at].clone()))
        }
        other => exec_err!("a value of the type {other} cannot be hashed; cast it to text"),
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::{check, check_error, check_query};

    #[test]
    fn hash_never_changes() {
        check_query(
            "select hash(i), hash(s), hash(n), hash(d, f, true), hash(day, ts), hash([i, n], struct(s)) from t",
            "4052532853885828174,-7470590838514740506,-4302098779834749733,8976598948276070358,-1250634525125665350,6293344744294457538",
        );
    }

    #[test]
    fn equal_values_have_one_hash() {
        check_query(
            "select hash(j) = hash(3), hash(3) = hash(3.00), hash(f) = hash(2.50), hash(-f * 0) = hash(0.0) from t",
            "true,true,true,true",
        );
        check_query(
            "select hash(s) = hash('abc'), hash(n) = hash(null), hash(day) = hash(day::timestamp) from t",
            "true,true,true",
        );
        check_query(
            "select hash('a', 'b') = hash('ab', ''), hash(1, null) = hash(null, 1), hash(1) = hash('1'), hash(10) = hash(1)",
            "false,false,false,false",
        );
    }

    #[test]
    fn digests_are_hexadecimal() {
        check("sha1(s)", "a9993e364706816aba3e25717850c26c9cd0d89d: Utf8View");
        check_query(
            "select left(sha2(s), 8), left(sha2(s, 512), 8), left(md5(i), 8), sha1(null), md5(null), sha2(null) from t",
            "ba7816bf,ddaf35a1,8f14e45f,null,null,null",
        );
        check_error("select sha2('a', 100)", "224, 256, 384 or 512");
    }

    #[test]
    fn a_surrogate_key_of_dbt_is_that_of_duckdb() {
        let parts = ["i", "d", "f", "day", "s", "n", "true"]
            .map(|column| format!("coalesce(cast({column} as TEXT), '_dbt_utils_surrogate_key_null_')"));
        check(
            &format!("md5(cast({} as TEXT))", parts.join(" || '-' || ")),
            "af26358f72fe6f704e92e5d3d8f362d9: Utf8View",
        );
    }
}
