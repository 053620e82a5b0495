//! What is read from a database.

use std::fmt;
use std::str::FromStr;

/// The keys of a source in a database.
#[derive(Debug, Clone, Default)]
pub struct DatabaseOptions {
    /// The table or the view.
    pub table: Option<TableName>,
    /// A query in the server's own SQL, in place of a table.
    pub query: Option<String>,
    /// The replication slot of `changes`.
    pub slot: Option<String>,
    /// The publication of `changes`.
    pub publication: Option<String>,
}

/// Where the rows of a source in a database come from.
#[derive(Debug, Clone, Copy)]
pub enum Origin<'a> {
    /// A table or a view.
    Table(&'a TableName),
    /// A query, with no `;` at its end.
    Query(&'a str),
}

/// A table in a database: `orders`, `shop.orders` or `shop."a.b"`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TableName {
    /// Its schema, if that is not the connection's own.
    pub schema: Option<String>,
    /// Its own name.
    pub name: String,
}

impl DatabaseOptions {
    /// Sets one of its keys.
    pub(super) fn set(&mut self, key: &str, value: &str) -> Result<(), String> {
        let is_slot_name = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_';
        match key {
            _ if value.trim().is_empty() => return Err(format!("`{key}` is empty")),
            "table" => self.table = Some(value.parse()?),
            "query" => self.query = Some(value.trim_end_matches([';', ' ', '\t', '\r', '\n']).to_owned()),
            _ if value.len() > 63 => return Err(format!("`{key}` is a name of at most 63 bytes")),
            "slot" if !value.chars().all(is_slot_name) => {
                return Err("a slot's name has only lower-case letters, digits and `_`".into());
            }
            "slot" => self.slot = Some(value.to_owned()),
            _ => self.publication = Some(value.to_owned()),
        }
        Ok(())
    }

    /// Finds keys that need or exclude each other.
    pub(super) fn check(&self, has_changes: bool) -> Result<(), String> {
        match (&self.table, &self.query) {
            (None, None) | (Some(_), Some(_)) => Err("a source in a database needs either `table` or `query`".into()),
            (None, Some(_)) if has_changes => Err("a query has no log; give `changes` a `table`".into()),
            _ if !has_changes && (self.slot.is_some() || self.publication.is_some()) => {
                Err("`slot` and `publication` are for `changes`; add that".into())
            }
            _ => Ok(()),
        }
    }

    /// Its table, or else its query.
    pub fn origin(&self) -> Origin<'_> {
        self.table.as_ref().map_or(Origin::Query(self.query.as_deref().unwrap_or_default()), Origin::Table)
    }
}

impl FromStr for TableName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut parts = Vec::new();
        let mut part = String::new();
        let mut open_quote = None;
        let mut chars = text.trim().chars().peekable();
        while let Some(c) = chars.next() {
            match open_quote {
                Some(quote) if c == quote && chars.next_if_eq(&quote).is_none() => open_quote = None,
                None if part.is_empty() && matches!(c, '"' | '`') => open_quote = Some(c),
                None if c == '.' => parts.push(std::mem::take(&mut part)),
                Some(_) | None => part.push(c),
            }
        }
        if open_quote.is_some() || part.is_empty() || parts.len() > 1 || parts.iter().any(String::is_empty) {
            return Err(format!("`{text}` is no table's name; write `table` or `schema.table`"));
        }
        Ok(Self { schema: parts.pop(), name: part })
    }
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.schema.iter().try_for_each(|schema| write!(f, "{schema}."))?;
        f.write_str(&self.name)
    }
}

/// A database's `url` without its user, its password and its options.
pub fn bare_url(url: &str) -> String {
    match url.split_once("://") {
        // There is no telling a password with a `?` from an option with a `@`.
        Some((scheme, rest))
            if !scheme.contains('$') && rest.split_once('?').is_some_and(|(_, after)| after.contains('@')) =>
        {
            format!("{scheme}://?")
        }
        Some((scheme, rest)) if !scheme.contains('$') => {
            let place = rest.rsplit('@').next().unwrap_or_default();
            format!("{scheme}://{}", place.split(['?', '&']).next().unwrap_or_default())
        }
        // The name of a variable is no secret, but its default may be, and so may any other text.
        _ => url
            .strip_prefix("${")
            .and_then(|rest| rest.split([':', '}']).next())
            .map_or("?".into(), |name| format!("${{{name}}}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_has_a_schema_before_a_dot_outside_quotes() {
        let parts = |text: &str| text.parse().ok().map(|TableName { schema, name }| (schema.unwrap_or_default(), name));
        assert_eq!(parts("Order Items"), Some((String::new(), "Order Items".into())));
        assert_eq!(parts(r#"shop."a.""b""#), Some(("shop".into(), r#"a."b"#.into())));
        assert_eq!(parts("`my.db`.t"), Some(("my.db".into(), "t".into())));
        for wrong in ["a.b.c", "a.", ".b", "\"a"] {
            assert_eq!(parts(wrong), None, "{wrong}");
        }
    }

    #[test]
    fn a_bare_url_has_no_password() {
        for (url, expected) in [
            ("postgres://ann:a/b@c@db:5433/shop?password=x", "postgres://db:5433/shop"),
            ("postgres://db/x?password=p@ssword", "postgres://?"),
            ("${SHOP_URL}", "${SHOP_URL}"),
            ("${SHOP_URL:-postgres://ann:x@db}", "${SHOP_URL}"),
            ("host=db password=x", "?"),
        ] {
            assert_eq!(bare_url(url), expected);
        }
    }
}
