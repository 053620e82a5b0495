//! Writes as JSON the values that Avro, Kafka Connect and Debezium encode in numbers and bytes, such as dates.
//!
//! The readers of JSON then match them to the declared columns, so every format has the same rules for types.

use std::fmt::Write;

use chrono::{DateTime, Datelike, NaiveDate};
use datafusion::arrow::datatypes::i256;
use serde_json::Value;

use crate::text::builder::BYTES_PREFIX;

const SECOND: i64 = 1_000_000_000;
const MILLISECOND: i64 = 1_000_000;
const MICROSECOND: i64 = 1_000;
/// No column has more digits than this after the point.
const MAX_SCALE: i64 = 1000;

/// What a number or some bytes stand for. A unit is in nanoseconds.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Logical {
    Decimal {
        scale: i64,
    },
    /// A record of a decimal's `scale` and `value`.
    VariableDecimal,
    Date,
    Time {
        unit: i64,
    },
    Timestamp {
        unit: i64,
        is_utc: bool,
    },
    Uuid,
}

impl Logical {
    /// The type that an Avro schema names, in Avro's own words or in those of Kafka Connect.
    pub(super) fn of_avro(schema: &Value) -> Option<Self> {
        let timestamp = |unit, is_utc| Some(Self::Timestamp { unit, is_utc });
        match schema["logicalType"].as_str().unwrap_or_default() {
            "decimal" => Some(Self::Decimal { scale: integer(&schema["scale"]).unwrap_or(0) }),
            "date" => Some(Self::Date),
            "time-millis" => Some(Self::Time { unit: MILLISECOND }),
            "time-micros" => Some(Self::Time { unit: MICROSECOND }),
            "timestamp-millis" => timestamp(MILLISECOND, true),
            "timestamp-micros" => timestamp(MICROSECOND, true),
            "timestamp-nanos" => timestamp(1, true),
            "local-timestamp-millis" => timestamp(MILLISECOND, false),
            "local-timestamp-micros" => timestamp(MICROSECOND, false),
            "local-timestamp-nanos" => timestamp(1, false),
            "uuid" => Some(Self::Uuid),
            _ => Self::of_connect(
                schema["connect.name"].as_str().or(schema["name"].as_str())?,
                &schema["connect.parameters"],
            ),
        }
    }

    /// The type that Kafka Connect or Debezium calls `name`.
    pub(super) fn of_connect(name: &str, parameters: &Value) -> Option<Self> {
        Some(match name {
            "org.apache.kafka.connect.data.Decimal" => Self::Decimal { scale: integer(&parameters["scale"])? },
            "io.debezium.data.VariableScaleDecimal" | "VariableScaleDecimal" => Self::VariableDecimal,
            "org.apache.kafka.connect.data.Date" | "io.debezium.time.Date" => Self::Date,
            "org.apache.kafka.connect.data.Time" | "io.debezium.time.Time" => Self::Time { unit: MILLISECOND },
            "io.debezium.time.MicroTime" => Self::Time { unit: MICROSECOND },
            "io.debezium.time.NanoTime" => Self::Time { unit: 1 },
            "org.apache.kafka.connect.data.Timestamp" => Self::Timestamp { unit: MILLISECOND, is_utc: true },
            "io.debezium.time.Timestamp" => Self::Timestamp { unit: MILLISECOND, is_utc: false },
            "io.debezium.time.MicroTimestamp" => Self::Timestamp { unit: MICROSECOND, is_utc: false },
            "io.debezium.time.NanoTimestamp" => Self::Timestamp { unit: 1, is_utc: false },
            _ => return None,
        })
    }

    pub(super) const INSTANT_IN_MILLIS: Self = Self::Timestamp { unit: MILLISECOND, is_utc: true };
}

fn integer(value: &Value) -> Option<i64> {
    value.as_i64().or_else(|| value.as_str()?.parse().ok())
}

pub(super) fn write_integer(json: &mut String, number: i64, logical: Option<Logical>) {
    let split = |unit: i64| (number.div_euclid(SECOND / unit), (number.rem_euclid(SECOND / unit) * unit) as u32);
    let text = match logical {
        Some(Logical::Date) => {
            i32::try_from(number).ok().and_then(NaiveDate::from_epoch_days).map(|day| day.to_string())
        }
        // MySQL's times go below zero and beyond a day.
        Some(Logical::Time { unit }) => {
            let (seconds, nanos) =
                (number.unsigned_abs() / (SECOND / unit) as u64, (number % (SECOND / unit) * unit).abs());
            let sign = if number < 0 { "-" } else { "" };
            let time = format!("{sign}{:02}:{:02}:{:02}.{nanos:09}", seconds / 3600, seconds / 60 % 60, seconds % 60);
            Some(time.trim_end_matches('0').trim_end_matches('.').to_owned())
        }
        Some(Logical::Timestamp { unit, is_utc }) => {
            let (seconds, nanos) = split(unit);
            let time = DateTime::from_timestamp(seconds, nanos).filter(|time| (1..=9999).contains(&time.year()));
            time.map(|time| format!("{}{}", time.format("%Y-%m-%dT%H:%M:%S%.6f"), if is_utc { "Z" } else { "" }))
        }
        Some(Logical::Decimal { .. } | Logical::VariableDecimal | Logical::Uuid) | None => {
            return write!(json, "{number}").unwrap_or_default();
        }
    };
    // Only a column that is declared may make a message malformed, so this is left to its reader.
    write_text(json, &text.unwrap_or_else(|| format!("{number}, out of range")));
}

pub(super) fn write_bytes(json: &mut String, bytes: &[u8], logical: Option<Logical>) {
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    match (logical, std::str::from_utf8(bytes)) {
        (Some(Logical::Decimal { scale }), _) => match decimal(bytes, scale) {
            Some(number) => json.push_str(&number),
            None => write_text(json, "a decimal out of range"),
        },
        (Some(Logical::Uuid), _) if bytes.len() == 16 => {
            write_text(json, &[0..4, 4..6, 6..8, 8..10, 10..16].map(|part| hex(&bytes[part])).join("-"));
        }
        (_, Ok(text)) => write_text(json, text),
        (_, Err(_)) => _ = write!(json, "{BYTES_PREFIX}{}\"}}", hex(bytes)),
    }
}

pub(super) fn write_text(json: &mut String, text: &str) {
    json.push_str(&serde_json::to_string(text).unwrap_or_default());
}

/// The digits of a number that is stored without its point, in two's complement with the high byte first.
fn decimal(bytes: &[u8], scale: i64) -> Option<String> {
    let fill = if *bytes.first()? >= 0x80 { 0xff } else { 0 };
    let mut wide = [fill; 32];
    wide[32_usize.checked_sub(bytes.len())?..].copy_from_slice(bytes);
    let unscaled = i256::from_be_bytes(wide).to_string();
    let (sign, digits) = unscaled.split_at(usize::from(fill == 0xff));
    Some(match usize::try_from(scale) {
        _ if scale.unsigned_abs() > MAX_SCALE as u64 => return None,
        Ok(0) => unscaled,
        Ok(scale) => {
            let padded = format!("{digits:0>width$}", width = scale + 1);
            let (whole, fraction) = padded.split_at(padded.len() - scale);
            format!("{sign}{whole}.{fraction}")
        }
        Err(_) => format!("{unscaled}e{}", -scale),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_decimal_keeps_its_sign_and_every_digit() {
        for (bytes, scale, expected) in [
            (&[0x04, 0xd2][..], 2, Some("12.34")),
            (&[0xfb], 3, Some("-0.005")),
            (&[0x00, 0x80], 0, Some("128")),
            (&[0x07], -2, Some("7e2")),
            (&[], 2, None),
            (&[1; 33], 2, None),
            (&[1], i64::MIN, None),
        ] {
            assert_eq!(decimal(bytes, scale).as_deref(), expected);
        }
    }

    #[test]
    fn a_time_before_1970_counts_backwards() {
        for (name, number, expected) in [
            ("io.debezium.time.Date", -1, r#""1969-12-31""#),
            ("io.debezium.time.MicroTimestamp", -1, r#""1969-12-31T23:59:59.999999""#),
            ("org.apache.kafka.connect.data.Timestamp", 1500, r#""1970-01-01T00:00:01.500000Z""#),
            ("io.debezium.time.MicroTime", 3_600_000_000, r#""01:00:00""#),
            ("io.debezium.time.MicroTime", -108_000_500_000, r#""-30:00:00.5""#),
            ("io.debezium.time.Timestamp", i64::MAX, r#""9223372036854775807, out of range""#),
        ] {
            let mut json = String::new();
            write_integer(&mut json, number, Logical::of_connect(name, &Value::Null));
            assert_eq!(json, expected);
        }
    }
}
