//! Matches the columns of an entity to the headers of a file or table.

use std::cmp::Reverse;

use datafusion::arrow::datatypes::{Field, FieldRef, Fields};
use kindling_base::error::{ErrorKind, Result};
use kindling_base::types::exact_cast::normalized_name;
use kindling_base::types::{abridged, header, holds_path};
use kindling_core::words::quoted;

/// How well a header matches a column's name, from the worst to the best.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Likeness {
    /// They have the same letters and digits, as `price` and `price %` do.
    Letters,
    /// They differ only in case and in what parts their words, as `unit_price` and `Unit Price` do.
    Spelling,
    Exact,
}

/// A name without its case and what parts its words. Signs such as `%` and `#` stay, since they tell columns apart.
pub(crate) fn spelling(name: &str) -> String {
    let chars: Vec<_> = name.trim().trim_end_matches(['.', ':']).chars().flat_map(char::to_lowercase).collect();
    let parts_words = |at: usize| {
        let before = chars[..at].last();
        let after = chars.get(at + 1);
        let is_in_number = before.is_some_and(char::is_ascii_digit) && after.is_some_and(char::is_ascii_digit);
        let is_separator = chars[at].is_whitespace() || matches!(chars[at], '_' | '-' | '.');
        is_separator && before.is_some() && after.is_some() && !is_in_number
    };
    (0..chars.len()).filter(|&at| !parts_words(at)).map(|at| chars[at]).collect()
}

/// The position in `wanted` of the column that the header `found` names, ignoring case, spaces and punctuation.
///
/// Where several columns match, as `price` and `price %` do, the closest is chosen.
pub(crate) fn field_for(wanted: &Fields, found: &str) -> Option<(usize, Likeness)> {
    let find =
        |matches: &dyn Fn(&str) -> bool| wanted.iter().position(|field| !holds_path(field) && matches(header(field)));
    if let Some(at) = find(&|name| name == found) {
        return Some((at, Likeness::Exact));
    }
    let letters = normalized_name(found);
    let alike = find(&|name| normalized_name(name) == letters)?;
    let nearer = find(&|name| normalized_name(name) == letters && spelling(name) == spelling(found));
    Some(nearer.map_or((alike, Likeness::Letters), |at| (at, Likeness::Spelling)))
}

/// For each of `wanted`, the position of the header among `found` that matches it best.
pub fn positions(wanted: &Fields, found: &[String]) -> Result<Vec<Option<usize>>> {
    let mut claims = vec![Vec::new(); wanted.len()];
    for (at, (field, likeness)) in
        found.iter().enumerate().filter_map(|(at, name)| Some((at, field_for(wanted, name)?)))
    {
        claims[field].push((Reverse(likeness), at));
    }
    let best = |(field, mut claims): (&FieldRef, Vec<(Reverse<Likeness>, usize)>)| {
        claims.sort();
        match claims[..] {
            [(best, first), (next, second), ..] if best == next => {
                let duplicates = quoted([first, second].map(|at| abridged(&found[at])));
                let name = field.name();
                Err(ErrorKind::Refused
                    .error(format!("the headers {duplicates} both match the column `{name}`; rename or remove one")))
            }
            _ => Ok(claims.first().map(|(_, at)| *at)),
        }
    };
    wanted.iter().zip(claims).map(best).collect()
}

/// The warning for a declared column that is not among `found`, or an error if the column is required.
pub fn missing(field: &Field, found: &[String]) -> Result<String> {
    let name = header(field);
    if field.is_nullable() {
        return Ok(format!("there is no column `{name}`, so it is null"));
    }
    let headers = quoted(found.iter().take(100).map(|name| abridged(name)));
    Err(ErrorKind::Refused.error(format!(
        "there is no column `{name}`; the headers are {headers}. Give its header with #[column(name = \"…\")], or make the field an `Option`"
    )))
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::datatypes::DataType;

    use super::*;

    fn matched(wanted: &[&str], found: &[&str]) -> Result<Vec<Option<usize>>> {
        let wanted: Fields = wanted.iter().map(|name| Field::new(*name, DataType::Int64, true)).collect();
        positions(&wanted, &found.iter().map(|name| (*name).to_owned()).collect::<Vec<_>>())
    }

    #[track_caller]
    fn check(wanted: &[&str], found: &[&str], expected: &[Option<usize>]) {
        assert_eq!(matched(wanted, found).unwrap(), expected);
    }

    #[test]
    fn case_spaces_and_punctuation_are_ignored() {
        check(&["order_id", "total"], &["TOTAL ($)", "other", "Order ID"], &[Some(2), Some(0)]);
        check(&["order_id", "größe"], &["orderId", "Größe"], &[Some(0), Some(1)]);
        check(&["order_id"], &["order"], &[None]);
    }

    #[test]
    fn the_closest_of_similar_columns_is_chosen() {
        check(&["price", "price %"], &["Price %", "Price"], &[Some(1), Some(0)]);
        check(&["a_b", "ab"], &["ab", "a_b"], &[Some(1), Some(0)]);
    }

    #[test]
    fn the_closest_of_similar_headers_is_chosen() {
        check(&["rate"], &["rate %", "rate", "Rate"], &[Some(1)]);
        check(&["rate"], &["Rate %", "Rate #", "Rate"], &[Some(2)]);
    }

    #[test]
    fn a_spelling_keeps_the_signs_that_tell_names_apart() {
        for (a, b) in [("Unit Price", "unit_price"), ("Order No.", "orderNo"), ("e-mail", "EMail")] {
            assert_eq!(spelling(a), spelling(b));
        }
        for (a, b) in [("tax $", "tax %"), ("A-", "A"), ("p1.5", "p15"), ("_id", "id"), ("<5", ">5")] {
            assert_ne!(spelling(a), spelling(b));
        }
    }

    #[test]
    fn a_leading_underscore_or_at_sign_makes_another_column() {
        check(&["id", "type"], &["_id", "@type", "ID"], &[Some(2), None]);
    }

    #[test]
    fn two_headers_for_one_column_are_refused() {
        let error = matched(&["order_id"], &["Order ID", "orderId"]).unwrap_err();
        assert_eq!(
            error.to_string(),
            "the headers `Order ID`, `orderId` both match the column `order_id`; rename or remove one"
        );
    }

    #[test]
    fn a_missing_column_is_an_error_only_if_it_is_required() {
        let outcome = |optional| missing(&Field::new("id", DataType::Int64, optional), &["name".to_owned()]);
        assert_eq!(outcome(true).unwrap(), "there is no column `id`, so it is null");
        assert_eq!(outcome(false).unwrap_err().kind(), ErrorKind::Refused);
    }
}
