//! Evaluates `fresh`.

use std::time::Duration;

use chrono::{DateTime, Utc};
use futures::future::BoxFuture;
use kindling_base::error::Result;
use kindling_core::rules::Fresh;

use super::{TableRule, TableRuleInput};
use crate::judge::verdict::Finding;

impl TableRule for Fresh {
    fn judge<'a>(&'a self, input: &'a TableRuleInput<'a>) -> BoxFuture<'a, Result<Finding>> {
        Box::pin(async move {
            let newest = input.table.newest(&self.column).await.map_err(|error| input.check.in_rule(error))?;
            Ok(input.check.finding(0, staleness(self, newest, input.runner.now)))
        })
    }
}

/// What is wrong, if the `newest` value of the rule's column, in microseconds, is missing or too old.
pub(super) fn staleness(rule: &Fresh, newest: Option<i64>, now: DateTime<Utc>) -> Option<String> {
    let column = &rule.column;
    let Some(newest) = newest.and_then(DateTime::from_timestamp_micros) else {
        return Some(format!("`{column}` has no value at all"));
    };
    let age = humantime::format_duration(Duration::from_secs(age_over_limit(rule, newest, now)?.as_secs()));
    let newest = newest.format("%F %T UTC");
    let within = humantime::format_duration(rule.within);
    Some(format!("the newest `{column}` is {newest}, which is {age} old; the limit is {within}"))
}

/// What is wrong, if an entity that has given no rows `since` some time has been absent for longer than the limit.
pub(super) fn absent_too_long(rule: &Fresh, since: DateTime<Utc>, now: DateTime<Utc>) -> Option<String> {
    age_over_limit(rule, since, now)?;
    let since = since.format("%F %T UTC");
    let within = humantime::format_duration(rule.within);
    Some(format!("it is absent, and has given nothing since {since}; the limit is {within}"))
}

fn age_over_limit(rule: &Fresh, instant: DateTime<Utc>, now: DateTime<Utc>) -> Option<Duration> {
    (now - instant).to_std().ok().filter(|age| *age > rule.within)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_stale_only_past_the_limit() {
        let rule = Fresh { column: "at".into(), within: Duration::from_secs(60) };
        let at = |now, newest| staleness(&rule, newest, DateTime::from_timestamp(now, 0).unwrap());
        assert_eq!(at(60, Some(0)), None);
        assert_eq!(at(-5, Some(0)), None);
        assert_eq!(
            at(61, Some(0)).unwrap(),
            "the newest `at` is 1970-01-01 00:00:00 UTC, which is 1m 1s old; the limit is 1m"
        );
        assert_eq!(at(0, None).unwrap(), "`at` has no value at all");
    }
}
