//! The forms of dates and times that are read, and those that are not.

use super::*;

fn printed(written: WrittenDateTime) -> String {
    format!("{}{}", written.local, written.offset.map(|seconds| format!(" {seconds:+}")).unwrap_or_default())
}

#[track_caller]
fn check(text: &str, order: Option<DateOrder>, expected: &str) {
    let outcome = match parse(text, || Ok(order)) {
        Ok(written) => printed(written),
        Err(Problem::Malformed(_)) => "malformed".into(),
        Err(Problem::Ambiguous(_)) => "ambiguous".into(),
        Err(Problem::Failed(error)) => error.to_string(),
    };
    assert_eq!(outcome, expected, "{text}");
}

#[test]
fn an_unambiguous_date_needs_no_order() {
    for text in ["2024-03-04", "2024/3/4", "20240304", "4 March 2024", "Mon, Mar 4th, 2024", "04-MAR-2024"] {
        check(text, None, "2024-03-04 00:00:00");
    }
    check("3 Sept 2024", None, "2024-09-03 00:00:00");
    check("05.05.2024", None, "2024-05-05 00:00:00");
}

#[test]
fn the_order_of_the_column_decides_day_and_month() {
    check("03/04/2024", Some(DateOrder::DayFirst), "2024-04-03 00:00:00");
    check("03/04/2024", Some(DateOrder::MonthFirst), "2024-03-04 00:00:00");
    check("13/04/2024", Some(DateOrder::MonthFirst), "malformed");
    check("03/04/2024", None, "ambiguous");
    check("03/04/24", Some(DateOrder::DayFirst), "ambiguous");
    assert_eq!(implied_order("13/04/2024"), Some(DateOrder::DayFirst));
    assert_eq!(implied_order("04/13/2024 10:00"), Some(DateOrder::MonthFirst));
    assert_eq!(implied_order("03/04/2024"), None);
    assert_eq!(implied_order("2024-04-13"), None);
}

#[test]
fn a_time_may_follow_the_date() {
    check("2024-03-04 9:05", None, "2024-03-04 09:05:00");
    check("March 4, 2024 at 12:30 a.m.", None, "2024-03-04 00:30:00");
    check("2024-03-04 12:30:15 PM UTC", None, "2024-03-04 12:30:15 +0");
    check("20240304T101500,25-0330", None, "2024-03-04 10:15:00.250 -12600");
}

#[test]
fn an_impossible_date_or_time_is_malformed() {
    for text in ["", "soon", "2023-02-29", "32/13/2024", "2024-03-04 24:00", "2024-03-04 13:00 pm", "2024-03-04x"] {
        check(text, None, "malformed");
    }
}

#[test]
fn the_table_of_months_agrees_with_the_calendar() {
    for year in [0, 1899, 1900, 1970, 2000, 2023, 2024, 2100, 2101, 9999] {
        for month in 0..=13 {
            for day in 0..=32 {
                let text = format!("{year:04}-{month:02}-{day:02}");
                let expected = NaiveDate::from_ymd_opt(year, month, day).map(|date| date.to_epoch_days());
                assert_eq!(fast_days(text.as_bytes()), expected, "{text}");
            }
        }
    }
}

#[test]
fn an_iso_timestamp_keeps_microseconds_and_its_offset() {
    let read = |text: &str| fast_timestamp(text.as_bytes()).map(printed);
    assert_eq!(read("2024-01-31T12:00:00.1234567Z").unwrap(), "2024-01-31 12:00:00.123456 +0");
    assert_eq!(read("2024-01-31 12:00:00+05:30").unwrap(), "2024-01-31 12:00:00 +19800");
    assert_eq!(read("2024-01-31T12:00:00+24:00"), None);
    assert_eq!(read("2024-01-31T12:00"), None);
}

#[test]
fn an_epoch_has_its_unit_and_ends_in_9999() {
    let read = |text, units| by_epoch(text, units).map(printed);
    assert_eq!(read("1600000000.25", 1).unwrap(), "2020-09-13 12:26:40.250 +0");
    assert_eq!(read("1600000000250", 1000).unwrap(), "2020-09-13 12:26:40.250 +0");
    assert_eq!(read("1600000000250000999", 1_000_000_000).unwrap(), "2020-09-13 12:26:40.250 +0");
    assert_eq!(read("-0.5", 1).unwrap(), "1969-12-31 23:59:59.500 +0");
    assert_eq!(read("1600000000250", 1), None);
    assert!(by_format("1600000000250.5", "%s%.f").is_none());
}

#[test]
fn a_format_must_match_all_of_the_text() {
    let read = |text, format| by_format(text, format).map(printed);
    assert_eq!(read("01/02/24", "%d/%m/%y").unwrap(), "2024-02-01 00:00:00");
    assert_eq!(read("01/02/2024 10:30", "%d/%m/%Y").unwrap(), "2024-02-01 10:30:00");
    assert_eq!(read("86400", "%s").unwrap(), "1970-01-02 00:00:00 +0");
    assert_eq!(read("01/02/24", "%d/%m/%Y"), None);
    assert_eq!(read("01/02/2024 10:30 x", "%d/%m/%Y %H:%M"), None);
}
