//! DuckDB's patterns, such as `%Y-%m-%d`. They differ from chrono's in `%f`, `%g`, `%n`, `%c`, `%x` and `%z`.

use super::item::{Field, Item, Names};

/// The items of `pattern`, or what is wrong with it.
pub(super) fn items(pattern: &str) -> Result<Vec<Item>, String> {
    let mut found = Vec::new();
    let mut characters = pattern.chars().peekable();
    while let Some(character) = characters.next() {
        if character != '%' {
            found.push(Item::Text(character));
            continue;
        }
        let is_padded = characters.next_if_eq(&'-').is_none();
        match characters.next().ok_or("the last % has no letter")? {
            'c' => found.extend(items("%Y-%m-%d %H:%M:%S")?),
            'x' | 'F' => found.extend(items("%Y-%m-%d")?),
            'X' | 'T' => found.extend(items("%H:%M:%S")?),
            letter => {
                let item =
                    field(letter).ok_or_else(|| format!("%{letter} is no field such as %Y, %m, %d, %H, %M or %S"))?;
                found.push(if is_padded { item } else { item.without_padding() });
            }
        }
    }
    Ok(found)
}

fn field(letter: char) -> Option<Item> {
    Some(match letter {
        'Y' => Item::number(Field::Year, 4),
        'y' => Item::number(Field::Year, 2),
        'G' => Item::number(Field::IsoYear, 4),
        'm' => Item::number(Field::Month, 2),
        'b' | 'h' => Item::name(Names::Months, true),
        'B' => Item::name(Names::Months, false),
        'V' => Item::number(Field::IsoWeek, 2),
        'U' => Item::number(Field::SundayWeek, 2),
        'W' => Item::number(Field::MondayWeek, 2),
        'd' => Item::number(Field::Day, 2),
        'j' => Item::number(Field::DayOfYear, 3),
        'w' => Item::number(Field::Weekday(0), 1),
        'u' => Item::number(Field::IsoWeekday, 1),
        'a' => Item::name(Names::Weekdays, true),
        'A' => Item::name(Names::Weekdays, false),
        'H' => Item::number(Field::Hour, 2),
        'I' => Item::number(Field::Hour12, 2),
        'p' => Item::name(Names::HalvesOfDay, false),
        'M' => Item::number(Field::Minute, 2),
        'S' => Item::number(Field::Second, 2),
        'g' => Item::Fraction(3),
        'f' => Item::Fraction(6),
        'n' => Item::Fraction(9),
        'z' => Item::Zone("+00"),
        'Z' => Item::Zone("UTC"),
        '%' => Item::Text('%'),
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use crate::testing::{check, check_error, check_query};

    #[test]
    fn fields_are_written() {
        check_query(
            "select strftime(timestamp '0987-06-05 04:03:02.1', '%c %f %g %-d %-I%p %%')",
            "0987-06-05 04:03:02 100000 100 5 4AM %",
        );
        check_query(
            "select strftime('%G-%V %U %W %j', day), dayname(ts), monthname(day) from t",
            "2024-05 04 05 031,Wednesday,January",
        );
        check_error("select strftime(day, '%Q') from t", "%Q is no field");
    }

    #[test]
    fn fields_are_read() {
        check("strptime('2020-03 5.5', '%Y-%m %S.%f')", "2020-03-01T00:00:05.500: Timestamp(µs)");
        check("strptime('05:00+0200', '%H:%M%z')", "1900-01-01T03:00:00Z: Timestamp(µs, \"UTC\")");
        check("strptime('69', '%y')", "1969-01-01T00:00:00: Timestamp(µs)");
        check("try_strptime('2020/03/07', '%Y-%m-%d')", "null: Timestamp(µs)");
        check("try_strptime('é', '%b')", "null: Timestamp(µs)");
        check_error("select strptime(s, '%Y') from t", "'abc' is no time of the pattern '%Y'");
    }
}
