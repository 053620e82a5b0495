//! A group of rules with the options they share: one `#[validate]`, or one entry in the settings.

use std::fmt;
use std::str::FromStr;

use crate::id::EntityId;
use crate::rules::Rule;
use crate::words::{keywords, quoted, thousands};

/// Rules, and what happens when they fail.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Validation {
    /// The rules, each of which is one check.
    pub rules: Vec<Rule>,
    /// What a failure does.
    pub on_fail: OnFail,
    /// How many rows may fail.
    pub max_failed: Option<Tolerance>,
    /// SQL that picks the rows to judge.
    pub when: Option<String>,
    /// The name of the check.
    pub name: Option<String>,
    /// The share of keys that `unique` looks at.
    pub sample: Option<f64>,
    /// Whether the rules are also stored as CHECK constraints.
    pub constraint: bool,
    /// When the whole stored entity is judged, if not as it is read or written.
    pub at: Option<At>,
}

keywords! {
    /// What a failed rule does.
    #[derive(Default)]
    OnFail, "action" {
        /// The pipe fails.
        #[default]
        Fail = "fail",
        /// The failure is reported.
        Warn = "warn",
        /// The pipe writes nothing and counts as skipped.
        Skip = "skip",
        /// The row is removed.
        Drop = "drop",
        /// The row is moved aside.
        Quarantine = "quarantine",
        /// The row is kept, and marked.
        Tag = "tag",
    }
}

keywords! {
    /// When a whole stored entity is judged.
    At, "moment" {
        /// Before the first pipe.
        Start = "start",
        /// After the last pipe.
        End = "end",
    }
}

/// How many rows may fail.
#[derive(Debug, Clone, Copy, PartialEq, serde::Serialize, serde::Deserialize)]
pub enum Tolerance {
    /// This number of rows.
    Rows(u64),
    /// This number of rows in each billion judged. A whole number keeps the comparison exact at the limit.
    PerBillion(u64),
}

impl OnFail {
    /// Whether the action is taken on single rows.
    pub fn acts_on_rows(self) -> bool {
        self.removes_rows() || self == Self::Tag
    }

    /// Whether a failing row goes no further.
    pub fn removes_rows(self) -> bool {
        matches!(self, Self::Drop | Self::Quarantine)
    }
}

impl Validation {
    /// The keys of the options.
    pub const OPTIONS: [&str; 8] = ["on", "on_fail", "max_failed", "when", "name", "sample", "constraint", "at"];

    /// The name that `rule`'s check is reported under.
    pub fn check_name(&self, rule: &Rule) -> String {
        match &self.name {
            Some(name) if self.rules.len() == 1 => name.clone(),
            Some(name) => format!("{name}: {}", rule.default_name()),
            None => rule.default_name(),
        }
    }

    /// The SQL that is evaluated for each row.
    pub fn sql(&self) -> impl Iterator<Item = &str> {
        self.rules.iter().filter(|rule| rule.is_row_rule()).filter_map(Rule::sql).chain(self.when.as_deref())
    }

    /// The entities that the rules name.
    pub fn entities(&self) -> impl Iterator<Item = &EntityId> {
        self.rules.iter().flat_map(Rule::entities)
    }

    /// Finds an option that does not go with the rules, and returns its key with the reason.
    pub fn check(&self, on_entity: bool) -> Result<(), (&'static str, String)> {
        let action = self.on_fail;
        if self.rules.is_empty() {
            return Err(("", "there is no rule here; add one, such as `not_null = id`".into()));
        }
        if let Some(rule) = self.rules.iter().find(|rule| !rule.is_row_rule()) {
            let whole = format!("`{}` judges the whole table", rule.default_name());
            if action.acts_on_rows() {
                return Err((
                    "on_fail",
                    format!("{whole}, so it has no rows to {action}; use `fail`, `warn` or `skip`"),
                ));
            }
            for (key, given) in [("max_failed", self.max_failed.is_some()), ("when", self.when.is_some())] {
                if given {
                    return Err((
                        key,
                        format!("{whole}, and `{key}` is for row rules; give the rule a #[validate] of its own"),
                    ));
                }
            }
        }
        let publishes_failures =
            matches!(action, OnFail::Warn | OnFail::Tag) || (self.max_failed.is_some() && !action.removes_rows());
        let refuse = |key, problem: &str| Err((key, problem.to_owned()));
        if self.sample.is_some_and(|share| !(share > 0.0 && share <= 1.0)) {
            refuse("sample", "`sample` is a share of the keys, above 0 and at most 1, such as 0.1")
        } else if self.sample.is_some() && !self.rules.iter().all(|rule| matches!(rule, Rule::Unique(_))) {
            refuse("sample", "`sample` goes with `unique` alone; give that rule a #[validate] of its own")
        } else if self.at.is_some() && !on_entity {
            refuse("at", "`at` judges a whole stored entity; move this rule to the entity")
        } else if self.at.is_some() && !matches!(action, OnFail::Fail | OnFail::Warn) {
            refuse("on_fail", "a rule with `at` can only report; use `fail` or `warn`")
        } else if self.constraint && (!on_entity || self.at.is_some()) {
            refuse("constraint", "a constraint binds every write to a table; put it on the entity, without `at`")
        } else if self.constraint && !self.rules.iter().all(Rule::can_be_constraint) {
            refuse("constraint", &format!("only {} can be stored as a constraint", constraint_keys()))
        } else if self.constraint && publishes_failures {
            refuse(
                "constraint",
                "these options publish failing rows, which a constraint forbids; use `drop`, `quarantine`, or `fail` without `max_failed`",
            )
        } else {
            Ok(())
        }
    }
}

/// Lists the rules that can be constraints, with "and" before the last.
fn constraint_keys() -> String {
    let signatures = Rule::SIGNATURES.iter().filter(|signature| signature.can_be_constraint);
    let mut keys: Vec<_> = signatures.map(|signature| signature.key).collect();
    let last = keys.pop().unwrap_or_default();
    format!("{} and `{last}`", quoted(keys))
}

impl Tolerance {
    /// Whether `failed` of `judged` rows is within the tolerance.
    pub fn allows(self, failed: u64, judged: u64) -> bool {
        match self {
            Self::Rows(rows) => failed <= rows,
            Self::PerBillion(share) => u128::from(failed) * 1_000_000_000 <= u128::from(share) * u128::from(judged),
        }
    }
}

impl FromStr for Tolerance {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let percent = text.strip_suffix('%').and_then(|number| number.trim().parse::<f64>().ok());
        match (text.parse(), percent) {
            (Ok(rows), _) => Ok(Self::Rows(rows)),
            (_, Some(percent @ 0.0..=100.0)) => Ok(Self::PerBillion((percent * 1e7).round() as u64)),
            _ => Err("write a number of rows, such as 10, or a percentage up to 100, such as \"5%\"".into()),
        }
    }
}

impl fmt::Display for Tolerance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Rows(rows) => f.write_str(&thousands(rows)),
            Self::PerBillion(share) => write!(f, "{}%", share as f64 / 1e7),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::{MinRows, NotNull, Unique};

    fn not_null(column: &str) -> Rule {
        Rule::NotNull(NotNull { column: column.into() })
    }

    fn of(rule: Rule) -> Validation {
        Validation { rules: vec![rule], ..Validation::default() }
    }

    #[test]
    fn a_tolerance_is_exact_at_its_limit() {
        let share: Tolerance = "0.1%".parse().unwrap();
        assert!(share.allows(1, 1_000));
        assert!(!share.allows(1, 999));
        assert!(share.allows(u64::MAX / 1_000, u64::MAX));
        assert!(Tolerance::Rows(2).allows(2, 2));
        assert!(!Tolerance::Rows(2).allows(3, 1_000));
    }

    #[test]
    fn a_tolerance_is_a_count_or_a_percentage() {
        let shown = |text: &str| text.parse::<Tolerance>().ok().map(|tolerance| tolerance.to_string());
        assert_eq!(shown("1000").as_deref(), Some("1,000"));
        assert_eq!(shown("2.5 %").as_deref(), Some("2.5%"));
        for wrong in ["150%", "-1", "0.5", "NaN%", "many"] {
            assert_eq!(shown(wrong), None, "{wrong}");
        }
    }

    #[test]
    fn a_name_that_several_rules_share_is_a_prefix() {
        let mut validation = Validation { name: Some("keys".into()), ..of(not_null("a")) };
        assert_eq!(validation.check_name(&not_null("a")), "keys");
        validation.rules.push(not_null("b"));
        assert_eq!(validation.check_name(&not_null("b")), "keys: not_null(b)");
    }

    #[test]
    fn an_option_that_does_not_suit_is_named() {
        let key = |validation: Validation| validation.check(true).err().map(|(key, _)| key);
        let min_rows = of(Rule::MinRows(MinRows { rows: 1 }));
        assert_eq!(key(Validation { on_fail: OnFail::Drop, ..min_rows }), Some("on_fail"));
        assert_eq!(key(Validation { sample: Some(0.5), ..of(not_null("a")) }), Some("sample"));
        assert_eq!(
            key(Validation { constraint: true, on_fail: OnFail::Warn, ..of(not_null("a")) }),
            Some("constraint")
        );
        assert_eq!(key(Validation { constraint: true, ..of(not_null("a")) }), None);
    }

    #[test]
    fn the_rules_that_can_be_constraints_are_listed() {
        let unique = Validation { constraint: true, ..of(Rule::Unique(Unique { columns: vec!["a".into()] })) };
        assert_eq!(
            unique.check(true).unwrap_err().1,
            "only `not_null`, `range`, `one_of`, `matches`, `length` and `expect` can be stored as a constraint"
        );
    }
}
