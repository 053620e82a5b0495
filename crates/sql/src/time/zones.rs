//! `AT TIME ZONE`, and the functions that convert between instants and local times.

use chrono::{Datelike, NaiveDate, Offset, TimeZone};
use chrono_tz::{TZ_VARIANTS, Tz};
use datafusion::arrow::array::ArrayRef;
use datafusion::common::{Result, plan_datafusion_err};
use datafusion::logical_expr::Expr;

use super::arguments::{LOCAL_TIME, argument, instant_type, is_instant, is_text, time_argument};
use super::values::{DAY, HOUR, MINUTE, SECOND, in_range, map_values, pairs, parsed, times, to_datetime, typed};
use crate::define::texts::literal_text;
use crate::define::{Arguments, Call, Kernel, Macro};
use crate::dialect::Dialect;

/// Both take a zone and a time.
const TO_LOCAL: Kernel =
    Kernel { name: "kindling_to_local", returns: |_| LOCAL_TIME, compute: |values| convert(values, Zone::to_local) };
const TO_INSTANT: Kernel = Kernel {
    name: "kindling_to_instant",
    returns: |_| instant_type(),
    compute: |values| convert(values, Zone::to_instant),
};

pub(super) fn register(dialect: &mut Dialect) {
    dialect.functions.extend([TO_LOCAL, TO_INSTANT].map(Kernel::function));
    let macros = [
        Macro { names: &["timezone"], arguments: 2..=2, expand: timezone },
        Macro { names: &["convert_timezone"], arguments: 2..=3, expand: convert_timezone },
        Macro {
            names: &["from_utc_timestamp"],
            arguments: 2..=2,
            expand: |call| Ok(TO_LOCAL.call(vec![zone_argument(&call, 1)?, time_argument(&call, 0)?])),
        },
        Macro {
            names: &["to_utc_timestamp"],
            arguments: 2..=2,
            expand: |call| Ok(TO_INSTANT.call(vec![zone_argument(&call, 1)?, time_argument(&call, 0)?])),
        },
    ];
    dialect.macros.extend(macros.into_iter().flat_map(Macro::functions));
}

fn zone_argument(call: &Call, at: usize) -> Result<Expr> {
    let zone = argument(call, at, "a time zone such as 'Europe/Paris'", is_text)?;
    literal_text(&zone).map(Zone::parse).transpose()?;
    Ok(zone)
}

/// Text is read as an instant, as in PostgreSQL.
fn timezone(call: Call) -> Result<Expr> {
    let kernel = if is_instant(&call.types[1]) || is_text(&call.types[1]) { TO_LOCAL } else { TO_INSTANT };
    Ok(kernel.call(vec![zone_argument(&call, 0)?, time_argument(&call, 1)?]))
}

fn convert_timezone(call: Call) -> Result<Expr> {
    if call.arguments.len() == 2 {
        return Ok(TO_LOCAL.call(vec![zone_argument(&call, 0)?, time_argument(&call, 1)?]));
    }
    let instant = TO_INSTANT.call(vec![zone_argument(&call, 0)?, time_argument(&call, 2)?]);
    Ok(TO_LOCAL.call(vec![zone_argument(&call, 1)?, instant]))
}

fn convert(arguments: &Arguments, direction: fn(Zone, i64) -> Result<i64>) -> Result<ArrayRef> {
    let times = times(arguments, 1)?;
    typed(
        arguments,
        map_values(pairs(parsed(arguments, 0, Zone::parse)?, &times), |(zone, time)| direction(zone, time))?,
    )
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Zone {
    /// So many microseconds ahead of UTC.
    Fixed(i64),
    Named(Tz),
}

impl Zone {
    pub(super) const UTC: Self = Self::Fixed(0);

    pub(super) fn parse(name: &str) -> Result<Self> {
        if name.eq_ignore_ascii_case("UTC") || name.eq_ignore_ascii_case("Z") {
            return Ok(Self::UTC);
        }
        let in_any_case = || TZ_VARIANTS.iter().copied().find(|zone| zone.name().eq_ignore_ascii_case(name));
        let zone = offset(name).map(Self::Fixed).or_else(|| name.parse().ok().or_else(in_any_case).map(Self::Named));
        zone.ok_or_else(|| {
            plan_datafusion_err!(
                "'{name}' is no time zone; give a name such as 'Europe/Paris', or an offset such as '+02:00'"
            )
        })
    }

    fn to_local(self, instant: i64) -> Result<i64> {
        Ok(in_range(instant)? + self.offset_at(instant)?)
    }

    /// A time that the clocks skip has the offset from before the change, and a repeated one has that from after it.
    /// PostgreSQL and DuckDB agree on both.
    pub(super) fn to_instant(self, local: i64) -> Result<i64> {
        let after = self.offset_at(in_range(local)? + DAY)?;
        let is_after = self.offset_at(local - after)? == after;
        Ok(local - if is_after { after } else { self.offset_at(local - DAY)? })
    }

    fn offset_at(self, instant: i64) -> Result<i64> {
        let zone = match self {
            Self::Fixed(offset) => return Ok(offset),
            Self::Named(zone) => zone,
        };
        let mut time = to_datetime(instant)?;
        // The tables of chrono-tz end with 2099. A later year follows an earlier one with the same calendar.
        if time.year() > 2099 {
            let calendar = |year| NaiveDate::from_yo_opt(year, 1).map(|first| (first.weekday(), first.leap_year()));
            let same = (2072..=2099).find(|year| calendar(*year) == calendar(time.year()));
            time = same.and_then(|year| time.with_year(year)).unwrap_or(time);
        }
        Ok(i64::from(zone.offset_from_utc_datetime(&time).fix().local_minus_utc()) * SECOND)
    }
}

/// The microseconds of an offset such as `+02`, `-0330` or `+5:45`.
fn offset(text: &str) -> Option<i64> {
    let digits = text.strip_prefix(['+', '-'])?;
    let (hours, minutes) = match digits.split_once(':') {
        Some(parts) => parts,
        None if digits.len() == 4 => digits.split_at_checked(2)?,
        None => (digits, "0"),
    };
    let hours = hours.parse::<u8>().ok().filter(|hours| *hours < 24)?;
    let minutes = minutes.parse::<u8>().ok().filter(|minutes| *minutes < 60)?;
    let length = i64::from(hours) * HOUR + i64::from(minutes) * MINUTE;
    Some(if text.starts_with('-') { -length } else { length })
}

#[cfg(test)]
mod tests {
    use crate::testing::{check, check_error, check_query};

    #[test]
    fn an_instant_gives_the_local_time() {
        check("ts at time zone 'Europe/Paris'", "2024-02-01T00:30:00: Timestamp(µs)");
        check("timezone('asia/kolkata', ts)::date", "2024-02-01: Date32");
        check("ts at time zone '-03:30'", "2024-01-31T20:00:00: Timestamp(µs)");
        check("timestamptz '9000-07-01 12:00' at time zone 'Europe/Paris'", "9000-07-01T14:00:00: Timestamp(µs)");
        check_query(
            "select hour(ts at time zone z) from t, (values ('UTC'), ('Asia/Tokyo'), (null)) v(z) order by 1",
            "8 | 23 | null",
        );
        check_error("select ts at time zone 'Mars/Olympus' from t where false", "no time zone");
    }

    #[test]
    fn a_local_time_gives_the_instant() {
        let check_paris = |local: &str, expected: &str| {
            check_query(&format!("select timestamp '{local}' at time zone 'Europe/Paris'"), expected);
        };
        check_paris("2023-03-26 01:59", "2023-03-26T00:59:00Z");
        check_paris("2023-03-26 02:30", "2023-03-26T01:30:00Z");
        check_paris("2023-03-26 03:00", "2023-03-26T01:00:00Z");
        check_paris("2023-10-29 01:59", "2023-10-28T23:59:00Z");
        check_paris("2023-10-29 02:30", "2023-10-29T01:30:00Z");
    }

    #[test]
    fn other_engines_convert_by_functions() {
        check("convert_timezone('Asia/Tokyo', 'Europe/Paris', day)", "2024-01-30T16:00:00: Timestamp(µs)");
        check("convert_timezone('America/Lima', ts)", "2024-01-31T18:30:00: Timestamp(µs)");
        check("to_utc_timestamp(from_utc_timestamp(ts, 'America/Lima'), 'America/Lima') = ts", "true: Boolean");
    }
}
