//! PostgreSQL's patterns, such as `YYYY-MM-DD HH24:MI`.

use super::item::{Case, Field, Item, Names};

/// Each comes before those that it starts with.
const KEYWORDS: &[(&str, Item)] = &[
    ("YYYY", Item::number(Field::Year, 4)),
    ("YYY", Item::number(Field::Year, 3)),
    ("YY", Item::number(Field::Year, 2)),
    ("Y", Item::number(Field::Year, 1)),
    ("IYYY", Item::number(Field::IsoYear, 4)),
    ("IYY", Item::number(Field::IsoYear, 3)),
    ("IY", Item::number(Field::IsoYear, 2)),
    ("IW", Item::number(Field::IsoWeek, 2)),
    ("ID", Item::number(Field::IsoWeekday, 1)),
    ("CC", Item::number(Field::Century, 2)),
    ("Q", Item::number(Field::Quarter, 1)),
    ("MONTH", Item::Name { names: Names::Months, is_short: false, case: Case::Unchanged, width: 9 }),
    ("MON", Item::name(Names::Months, true)),
    ("MM", Item::number(Field::Month, 2)),
    ("WW", Item::number(Field::WeekOfYear, 2)),
    ("W", Item::number(Field::WeekOfMonth, 1)),
    ("DAY", Item::Name { names: Names::Weekdays, is_short: false, case: Case::Unchanged, width: 9 }),
    ("DY", Item::name(Names::Weekdays, true)),
    ("DDD", Item::number(Field::DayOfYear, 3)),
    ("DD", Item::number(Field::Day, 2)),
    ("D", Item::number(Field::Weekday(1), 1)),
    ("J", Item::number(Field::JulianDay, 7)),
    ("HH24", Item::number(Field::Hour, 2)),
    ("HH12", Item::number(Field::Hour12, 2)),
    ("HH", Item::number(Field::Hour12, 2)),
    ("MI", Item::number(Field::Minute, 2)),
    ("SSSSS", SECOND_OF_DAY),
    ("SSSS", SECOND_OF_DAY),
    ("SS", Item::number(Field::Second, 2)),
    ("MS", Item::Fraction(3)),
    ("US", Item::Fraction(6)),
    ("FF1", Item::Fraction(1)),
    ("FF2", Item::Fraction(2)),
    ("FF3", Item::Fraction(3)),
    ("FF4", Item::Fraction(4)),
    ("FF5", Item::Fraction(5)),
    ("FF6", Item::Fraction(6)),
    ("FF9", Item::Fraction(9)),
    ("FF", Item::Fraction(9)),
    ("AM", Item::name(Names::HalvesOfDay, false)),
    ("PM", Item::name(Names::HalvesOfDay, false)),
    ("TZH:TZM", Item::Zone("+00:00")),
    ("TZHTZM", Item::Zone("+0000")),
    ("TZH", Item::Zone("+00")),
    ("TZ", Item::Zone("UTC")),
    ("OF", Item::Zone("+00")),
];

const SECOND_OF_DAY: Item = Item::Number { field: Field::SecondOfDay, digits: 5, is_padded: false };

/// The items of `pattern`, or what is wrong with it. Unlike PostgreSQL, it takes no unknown letter for text.
pub(super) fn items(pattern: &str) -> Result<Vec<Item>, String> {
    let mut items = Vec::new();
    let mut rest = pattern;
    while let Some(first) = rest.chars().next() {
        if first == '"' {
            let (quoted, after) = rest[1..].split_once('"').ok_or("a double quote is not closed")?;
            items.extend(quoted.chars().map(Item::Text));
            rest = after;
        } else if first.is_ascii_alphabetic() {
            rest = push_field(rest, &mut items)?;
        } else {
            items.push(Item::Text(first));
            rest = &rest[first.len_utf8()..];
        }
    }
    Ok(items)
}

fn strip<'a>(text: &'a str, keyword: &str) -> Option<&'a str> {
    text.split_at_checked(keyword.len()).filter(|(start, _)| start.eq_ignore_ascii_case(keyword)).map(|(_, rest)| rest)
}

fn case_of(word: &str) -> Case {
    match word.as_bytes() {
        [first, ..] if first.is_ascii_lowercase() => Case::Lower,
        [_, second, ..] if second.is_ascii_lowercase() => Case::Unchanged,
        _ => Case::Upper,
    }
}

/// Adds the field that `text` starts with, and returns what follows it.
fn push_field<'a>(text: &'a str, items: &mut Vec<Item>) -> Result<&'a str, String> {
    let unpadded = strip(text, "FM");
    let word = unpadded.unwrap_or(text);
    let found = KEYWORDS.iter().find_map(|(keyword, item)| Some((item.clone(), strip(word, keyword)?)));
    let Some((mut item, rest)) = found else {
        return Err(format!(
            "'{text}' starts with no field such as YYYY, MM, DD, HH24, MI or SS; put text in double quotes"
        ));
    };
    if let Item::Name { case, .. } = &mut item {
        *case = case_of(word);
    }
    if let Some(problem) = spark_habit(items, &item, word) {
        return Err(problem.to_owned());
    }
    items.push(if unpadded.is_some() { item.clone().without_padding() } else { item.clone() });
    if let (Item::Number { field, .. }, Some(after)) = (item, strip(rest, "TH")) {
        items.push(Item::Ordinal(field, case_of(rest)));
        return Ok(after);
    }
    Ok(rest)
}

/// Finds the spellings of Spark's that are valid here too, and would silently mean something else.
fn spark_habit(before: &[Item], item: &Item, word: &str) -> Option<&'static str> {
    let is_hour = |item: &Item| matches!(item, Item::Number { field: Field::Hour | Field::Hour12, .. });
    let follows_hour = before.iter().rfind(|item| **item != Item::Text(':')).is_some_and(is_hour);
    match item == &Item::number(Field::Month, 2) {
        true if follows_hour => Some("MM is the month; minutes are MI, and date_format takes Spark's patterns"),
        true if word.starts_with("MMMM") => {
            Some("the name of the month is Month or Mon, and date_format takes Spark's patterns")
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::{check_error, check_query};

    #[track_caller]
    fn check_written(pattern: &str, expected: &str) {
        check_query(&format!("select to_char(timestamp '2021-01-03 16:05:09.012345', '{pattern}')"), expected);
    }

    #[track_caller]
    fn check_read(text: &str, pattern: &str, expected: &str) {
        check_query(&format!("select to_timestamp('{text}', '{pattern}')"), expected);
    }

    #[test]
    fn fields_are_written() {
        check_written("YYYY-MM-DD\"T\"HH24:MI:SS.US", "2021-01-03T16:05:09.012345");
        check_written("yyyymmdd hh12 am MS", "20210103 04 pm 012");
        check_written("Month|FMMONTH|mon|Day|FMDay|DY", "January  |JANUARY|jan|Sunday   |Sunday|SUN");
        check_written("FMDDth FMMM YY \"Q\"Q", "3rd 1 21 Q1");
        check_written("IYYY-IW-ID D DDD WW W CC J", "2020-53-7 1 003 01 1 21 2459218");
        check_written("HH24 年 OF", "16 年 +00");
    }

    #[test]
    fn fields_are_read() {
        check_read("31/12/9999 23:59:59.5", "DD/MM/YYYY HH24:MI:SS.MS", "9999-12-31T23:59:59.500Z");
        check_read("5 dec 99 12:30 AM", "DD Mon YY HH:MI AM", "1999-12-05T00:30:00Z");
        check_read("March     7th, 2020", "Month DDth, YYYY", "2020-03-07T00:00:00Z");
        check_read("2020/3/7", "YYYY-MM-DD HH24:MI", "2020-03-07T00:00:00Z");
        check_read("20200307 10:00", "YYYYMMDD", "2020-03-07T00:00:00Z");
        check_read("2020-53-7", "IYYY-IW-ID", "2021-01-03T00:00:00Z");
        check_read("2020 060 10 -03:30", "YYYY DDD HH24 TZH:TZM", "2020-02-29T13:30:00Z");
        check_query(
            "select try_to_date('2021-02-29', 'YYYY-MM-DD'), try_to_date('2021-02-01x', 'YYYY-MM-DD')",
            "null,null",
        );
        check_error("select to_date('2021-13-01', 'YYYY-MM-DD')", "is no time of the pattern");
    }

    #[test]
    fn a_pattern_that_would_mislead_is_refused() {
        check_error("select to_char(ts, 'yyyy-MM-dd HH:mm') from t", "minutes are MI");
        check_error("select to_char(ts, 'YYYY Kw') from t where false", "'Kw' starts with no field");
    }
}
