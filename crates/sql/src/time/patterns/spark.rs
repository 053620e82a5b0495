//! Spark's patterns, which are Java's, such as `yyyy-MM-dd HH:mm`.

use super::item::{Field, Item, Names};

/// The items of `pattern`, or what is wrong with it.
pub(super) fn items(pattern: &str) -> Result<Vec<Item>, String> {
    let mut items = Vec::new();
    let mut is_quoted = false;
    let mut characters = pattern.chars().peekable();
    while let Some(character) = characters.next() {
        match character {
            '\'' if characters.next_if_eq(&'\'').is_some() => items.push(Item::Text('\'')),
            '\'' => is_quoted = !is_quoted,
            '[' | ']' if !is_quoted => return Err("optional parts in brackets are not supported".into()),
            letter if letter.is_ascii_alphabetic() && !is_quoted => {
                let count = 1 + std::iter::from_fn(|| characters.next_if_eq(&letter)).count();
                items.push(field(letter, count).ok_or_else(|| {
                    let word = letter.to_string().repeat(count);
                    format!(
                        "'{word}' is no field such as yyyy, MM, dd, HH, mm or ss; to_char takes PostgreSQL's patterns"
                    )
                })?);
            }
            _ => items.push(Item::Text(character)),
        }
    }
    if is_quoted { Err("a quote is not closed".into()) } else { Ok(items) }
}

fn field(letter: char, count: usize) -> Option<Item> {
    let number = |field| Item::Number { field, digits: 2, is_padded: count == 2 };
    Some(match (letter, count) {
        ('y', 2 | 4) => Item::number(Field::Year, count),
        ('y', 1 | 3) => Item::number(Field::Year, 4).without_padding(),
        ('Q' | 'q', 1..=2) => number(Field::Quarter),
        ('M' | 'L', 1..=2) => number(Field::Month),
        ('M' | 'L', 3..=4) => Item::name(Names::Months, count == 3),
        ('d', 1..=2) => number(Field::Day),
        ('D', 1 | 3) => Item::Number { field: Field::DayOfYear, digits: 3, is_padded: count == 3 },
        ('E', 1..=4) => Item::name(Names::Weekdays, count < 4),
        ('a', 1) => Item::name(Names::HalvesOfDay, false),
        ('H', 1..=2) => number(Field::Hour),
        ('h', 1..=2) => number(Field::Hour12),
        ('m', 1..=2) => number(Field::Minute),
        ('s', 1..=2) => number(Field::Second),
        ('S', 1..=9) => Item::Fraction(count),
        ('X', 1..=5) => Item::Zone("Z"),
        ('x', 1) => Item::Zone("+00"),
        ('x', 2) | ('Z', 1..=3) => Item::Zone("+0000"),
        ('x', 3) => Item::Zone("+00:00"),
        ('z', 1..=3) | ('V', 2) => Item::Zone("UTC"),
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use crate::testing::{check_error, check_query};

    #[test]
    fn fields_are_written() {
        check_query("select date_format(ts, 'yyyy-MM-dd''T''HH:mm:ss.SSSXXX') from t", "2024-01-31T23:30:00.000Z");
        check_query(
            "select date_format(ts, 'EEE EEEE d MMM MMMM M/yy h a') from t",
            "Wed Wednesday 31 Jan January 1/24 11 PM",
        );
        check_error("select date_format(ts, 'YYYY-MM-DD') from t", "to_char");
    }

    #[test]
    fn to_timestamp_knows_them_from_postgres_patterns() {
        check_query("select to_timestamp('2020-03-07 17:05:09', 'yyyy-MM-dd HH:mm:ss')", "2020-03-07T17:05:09Z");
        check_query(
            "select to_date('7 Mar 2020', 'd MMM yyyy'), to_date('3/7/2020', 'M/d/yyyy')",
            "2020-03-07,2020-03-07",
        );
        check_query("select to_date('7/03/2020', 'd/MM/yyyy')", "2020-03-07");
    }
}
