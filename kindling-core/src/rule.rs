//! The rules that data is judged by.

use std::cmp::Ordering;
use std::fmt;
use std::time::Duration;

use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime};

use crate::id::EntityId;
use crate::schema::{Family, Need};

/// One check. `not_null = [a, b]` is two of these.
#[derive(Debug, Clone, PartialEq)]
#[expect(missing_docs, reason = "the fields are the arguments of the rule of that name")]
pub enum Rule {
    NotNull {
        column: String,
    },
    Range {
        column: String,
        lower: Option<Bound>,
        upper: Option<Bound>,
    },
    OneOf {
        column: String,
        values: Vec<Literal>,
    },
    Matches {
        column: String,
        pattern: String,
    },
    Length {
        column: String,
        min: Option<u64>,
        max: Option<u64>,
    },
    References {
        column: String,
        entity: EntityId,
        target: String,
    },
    Unique {
        columns: Vec<String>,
    },
    Expect {
        sql: String,
    },
    /// `rule = f`. The runtime holds the function under this path.
    Predicate {
        function: String,
    },
    MinRows {
        rows: u64,
    },
    MaxRows {
        rows: u64,
    },
    HasColumns {
        columns: Vec<String>,
    },
    SchemaMatches {
        entity: EntityId,
    },
    Fresh {
        column: String,
        within: Duration,
    },
    Sql {
        query: String,
        entities: Vec<EntityId>,
    },
    /// `custom = f`. The runtime holds the function under this path.
    Custom {
        function: String,
    },
}

/// One end of a range.
#[derive(Debug, Clone, PartialEq)]
pub struct Bound {
    /// Where the range ends.
    pub value: Literal,
    /// Whether the value itself is outside: `gt` and `lt`.
    pub strict: bool,
}

/// A value written in a rule. It takes its exact type from the column it meets.
#[derive(Debug, Clone, PartialEq)]
pub enum Literal {
    /// `true` or `false`.
    Bool(bool),
    /// A number, in the digits it was written with, so that a decimal stays exact.
    Number(String),
    /// Text, a date or a timestamp.
    Text(String),
}

impl Rule {
    /// The names that rules go by, in attributes and in the settings.
    pub const KEYS: [&str; 16] = [
        "not_null",
        "range",
        "one_of",
        "matches",
        "length",
        "references",
        "unique",
        "expect",
        "rule",
        "min_rows",
        "max_rows",
        "has_columns",
        "schema_matches",
        "fresh",
        "sql",
        "custom",
    ];

    /// Whether it judges each row, rather than the table as a whole.
    pub fn is_row_rule(&self) -> bool {
        !matches!(
            self,
            Self::MinRows { .. }
                | Self::MaxRows { .. }
                | Self::HasColumns { .. }
                | Self::SchemaMatches { .. }
                | Self::Fresh { .. }
                | Self::Sql { .. }
                | Self::Custom { .. }
        )
    }

    /// The check's name when none is given.
    pub(crate) fn default_name(&self) -> String {
        let last = |path: &str| path.rsplit("::").next().unwrap_or(path).to_owned();
        match self {
            Self::NotNull { column } => format!("not_null({column})"),
            Self::Range { column, .. } => format!("range({column})"),
            Self::OneOf { column, .. } => format!("one_of({column})"),
            Self::Matches { column, .. } => format!("matches({column})"),
            Self::Length { column, .. } => format!("length({column})"),
            Self::References { column, .. } => format!("references({column})"),
            Self::Unique { columns } => format!("unique({})", columns.join(", ")),
            Self::Expect { sql } => format!("expect({sql})"),
            Self::Predicate { function } => format!("rule({})", last(function)),
            Self::MinRows { .. } => "min_rows".into(),
            Self::MaxRows { .. } => "max_rows".into(),
            Self::HasColumns { columns } => format!("has_columns({})", columns.join(", ")),
            Self::SchemaMatches { entity } => format!("schema_matches({entity})"),
            Self::Fresh { column, .. } => format!("fresh({column})"),
            Self::Sql { query, .. } => format!("sql({query})"),
            Self::Custom { function } => format!("custom({})", last(function)),
        }
    }

    /// The columns that must exist for the rule to be judged.
    pub fn columns(&self) -> &[String] {
        match self {
            Self::NotNull { column }
            | Self::Range { column, .. }
            | Self::OneOf { column, .. }
            | Self::Matches { column, .. }
            | Self::Length { column, .. }
            | Self::References { column, .. }
            | Self::Fresh { column, .. } => std::slice::from_ref(column),
            Self::Unique { columns } => columns,
            _ => &[],
        }
    }

    /// What those columns must hold.
    pub fn need(&self) -> Need {
        use Family::{Binary, Bool, Date, List, Number, Text, Timestamp};
        let need = |families, but| Need { families, but };
        match self {
            Self::Range { .. } | Self::OneOf { .. } => match self.literals().as_slice() {
                [Literal::Number(_), ..] => need(&[Number], "this rule compares it with numbers"),
                [Literal::Bool(_), ..] => need(&[Bool], "this rule compares it with booleans"),
                values if values.iter().all(|value| value.instant().is_some()) => {
                    need(&[Text, Date, Timestamp], "this rule compares it with dates")
                }
                _ => need(
                    &[Text],
                    "this rule compares it with text; write a number without quotes, and a date as \"2024-01-31\"",
                ),
            },
            Self::Matches { .. } => need(&[Text], "`matches` judges text"),
            Self::Length { .. } => {
                need(&[Text, Binary, List], "`length` judges text, bytes and lists; for a number use `range`")
            }
            Self::Fresh { .. } => need(&[Date, Timestamp], "`fresh` judges dates and timestamps"),
            Self::Unique { .. } | Self::References { .. } => Need::KEY,
            _ => Need::ANY,
        }
    }

    /// The entities whose rows the rule reads or whose columns it compares.
    pub fn entities(&self) -> &[EntityId] {
        match self {
            Self::References { entity, .. } | Self::SchemaMatches { entity } => std::slice::from_ref(entity),
            Self::Sql { entities, .. } => entities,
            _ => &[],
        }
    }

    fn literals(&self) -> Vec<&Literal> {
        match self {
            Self::Range { lower, upper, .. } => lower.iter().chain(upper).map(|bound| &bound.value).collect(),
            Self::OneOf { values, .. } => values.iter().collect(),
            _ => Vec::new(),
        }
    }

    /// Finds what is wrong with the rule whatever the data.
    pub fn check(&self) -> Result<(), String> {
        let kinds: Vec<_> = self.literals().into_iter().map(std::mem::discriminant).collect();
        let problem = match self {
            _ if kinds.windows(2).any(|pair| pair[0] != pair[1]) => "the values must be all numbers, or all in quotes",
            Self::Range { lower: None, upper: None, .. } => "`range` needs a bound: `min`, `max`, `gt` or `lt`",
            Self::Range { lower: Some(lower), upper: Some(upper), .. } => match lower.value.compare(&upper.value) {
                Some(Ordering::Greater) => "the lower bound is above the upper bound, so no value can pass; swap them",
                Some(Ordering::Equal) if lower.strict || upper.strict => {
                    "no value lies strictly between equal bounds; use `min` and `max`"
                }
                _ => return Ok(()),
            },
            Self::OneOf { values, .. } if values.is_empty() => "`one_of` needs at least one value",
            Self::Length { min: None, max: None, .. } => "`length` needs a bound: `min` or `max`",
            Self::Length { min: Some(min), max: Some(max), .. } if min > max => {
                "`min` is above `max`, so no value can pass; swap them"
            }
            Self::Unique { columns } | Self::HasColumns { columns } if columns.is_empty() => "name at least one column",
            Self::Matches { pattern, .. } => {
                return regex::Regex::new(pattern).map(drop).map_err(|error| {
                    let error = error.to_string();
                    let cause = error.lines().last().unwrap_or_default().trim_start_matches("error: ");
                    format!("this is not a valid regular expression: {cause}")
                });
            }
            _ => return Ok(()),
        };
        Err(problem.into())
    }
}

impl Literal {
    /// The instant that an ISO date or timestamp stands for, in UTC.
    pub fn instant(&self) -> Option<NaiveDateTime> {
        let Self::Text(text) = self else { return None };
        let text = text.replacen(' ', "T", 1);
        let zoned = DateTime::parse_from_rfc3339(&text).map(|instant| instant.naive_utc());
        let day = || text.parse::<NaiveDate>().map(|day| day.and_time(NaiveTime::MIN));
        zoned.or_else(|_| text.parse()).or_else(|_| day()).ok()
    }

    fn compare(&self, other: &Self) -> Option<Ordering> {
        match (self, other, self.instant().zip(other.instant())) {
            (_, _, Some((a, b))) => Some(a.cmp(&b)),
            (Self::Number(a), Self::Number(b), _) => match (a.parse::<i128>(), b.parse::<i128>()) {
                (Ok(a), Ok(b)) => Some(a.cmp(&b)),
                _ => a.parse::<f64>().ok()?.partial_cmp(&b.parse().ok()?),
            },
            (Self::Text(a), Self::Text(b), _) => Some(a.cmp(b)),
            _ => None,
        }
    }
}

impl fmt::Display for Literal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bool(value) => value.fmt(f),
            Self::Number(text) | Self::Text(text) => text.fmt(f),
        }
    }
}
