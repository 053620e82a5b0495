//! Rules on a table as a whole.

use std::collections::BTreeMap;
use std::time::Duration;

use chrono::{DateTime, Utc};
use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::{DataType, Fields};
use datafusion::common::ScalarValue;
use datafusion::functions_aggregate::expr_fn::max;
use datafusion::prelude::{DataFrame, SessionContext, ident};
use deltalake::kernel::Add;
use kindling_core::id::EntityId;
use kindling_core::rule::Rule;
use kindling_core::validation::Validation;
use kindling_core::words::{counted, quoted, thousands};

use super::verdict::{Effect, Finding};
use super::{Case, Extent, Surroundings};
use crate::delta::Layout;
use crate::delta::stats::{self, Stats};
use crate::engine::{frames, sql};
use crate::error::{Error, Kind, Result};
use crate::types;

/// What a `custom` rule found.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Outcome(Option<String>);

impl Outcome {
    /// The rule holds.
    pub fn passed() -> Self {
        Self(None)
    }

    /// The rule is broken, as `message` says.
    pub fn failed(message: impl Into<String>) -> Self {
        Self(Some(message.into()))
    }
}

/// Rows to be judged, with whatever is known of them without reading them.
#[derive(Clone)]
pub(crate) struct Subject {
    pub(crate) frame: DataFrame,
    rows: Option<u64>,
    files: Option<(Layout, Vec<Add>)>,
}

impl Subject {
    pub(crate) fn new(frame: DataFrame) -> Self {
        Self { frame, rows: None, files: None }
    }

    /// `frame` is the scan of `files`.
    pub(crate) fn of_files(frame: DataFrame, layout: Layout, files: Vec<Add>) -> Self {
        Self { frame, rows: stats::rows(&files), files: Some((layout, files)) }
    }

    async fn rows(&self) -> Result<u64> {
        Ok(match self.rows {
            Some(rows) => rows,
            None => self.frame.clone().count().await? as u64,
        })
    }

    /// The greatest value of a date or timestamp column, in microseconds.
    pub(crate) async fn newest(&self, column: &str) -> Result<Option<i64>> {
        frames::type_of(&self.frame, column)?;
        match self.files.as_ref().and_then(|(layout, files)| Stats::new(layout, files).greatest(column)) {
            Some(newest) => micros(&newest),
            None => micros(&frames::total(self.frame.clone(), max(ident(column))).await?),
        }
    }
}

pub(crate) fn micros(instant: &ScalarValue) -> Result<Option<i64>> {
    Ok(match instant.cast_to(&types::timestamp())? {
        ScalarValue::TimestampMicrosecond(micros, _) => micros,
        _ => None,
    })
}

/// Judges table rules.
pub(crate) struct Bench<'a> {
    pub(crate) around: &'a dyn Surroundings,
    pub(crate) session: &'a SessionContext,
    pub(crate) now: DateTime<Utc>,
}

impl Bench<'_> {
    /// The findings of a gate on an input, and the newest values that its `fresh` rules found.
    pub(crate) async fn hear(&self, case: &Case) -> Result<(Vec<Finding>, BTreeMap<String, i64>)> {
        let (mut findings, mut newest) = (case.row_findings(), BTreeMap::new());
        if matches!(case.extent, Extent::Output) {
            return Ok((findings, newest));
        }
        let tally = case.gate.tally();
        let subject = Subject { rows: Some(tally.arrived), ..Subject::new(case.arriving.clone()) };
        for (validation, rule) in table_rules(&case.validations) {
            let Rule::Fresh { column, .. } = rule else {
                findings.push(self.judge(&case.entity, validation, rule, &subject).await?);
                continue;
            };
            let seen = tally.newest.get(column).and_then(|newest| newest.0.as_ref()).map(micros).transpose()?.flatten();
            let found = match &case.extent {
                Extent::New(Some(known)) => seen.max(self.newest_of_whole(&case.entity, column, known).await?),
                _ => seen,
            };
            newest.extend(found.map(|found| (column.clone(), found)));
            findings.push(self.fresh(&case.entity, validation, rule, found));
        }
        Ok((findings, newest))
    }

    /// The newest value of `column` in all of `entity`, unless it is `known`.
    pub(crate) async fn newest_of_whole(
        &self,
        entity: &EntityId,
        column: &str,
        known: &BTreeMap<String, i64>,
    ) -> Result<Option<i64>> {
        if let Some(known) = known.get(column) {
            return Ok(Some(*known));
        }
        match self.around.whole(entity).await? {
            Some(whole) => whole.newest(column).await,
            None => Ok(None),
        }
    }

    /// Judges a rule on an entity that is absent for `reason`. Only `fresh` can fail there, and only if the entity is
    /// known to have given no rows `since` some time.
    pub(crate) fn silent(
        &self,
        entity: &EntityId,
        validation: &Validation,
        rule: &Rule,
        reason: &str,
        since: Option<DateTime<Utc>>,
    ) -> Finding {
        let finding = Finding::skipped(&validation.check_name(rule), entity, reason);
        match (rule, since) {
            (Rule::Fresh { within, .. }, Some(since)) if (self.now - since).to_std().is_ok_and(|age| age > *within) => {
                let (since, within) = (since.format("%F %T UTC"), humantime::format_duration(*within));
                finding.broken(
                    Effect::of(validation.on_fail),
                    format!("it is absent, and has given nothing since {since}; the limit is {within}"),
                )
            }
            _ => finding,
        }
    }

    pub(crate) fn fresh(
        &self,
        entity: &EntityId,
        validation: &Validation,
        rule: &Rule,
        newest: Option<i64>,
    ) -> Finding {
        let finding = Finding::passed(&validation.check_name(rule), entity, 0);
        let Rule::Fresh { column, within } = rule else { return finding };
        let problem = match newest.and_then(DateTime::from_timestamp_micros) {
            None => format!("`{column}` has no value at all"),
            Some(newest) => match (self.now - newest).to_std() {
                Ok(age) if age > *within => {
                    let (age, within) = (
                        humantime::format_duration(Duration::from_secs(age.as_secs())),
                        humantime::format_duration(*within),
                    );
                    format!(
                        "the newest `{column}` is {}, which is {age} old; the limit is {within}",
                        newest.format("%F %T UTC")
                    )
                }
                _ => return finding,
            },
        };
        finding.broken(Effect::of(validation.on_fail), problem)
    }

    pub(crate) async fn judge(
        &self,
        entity: &EntityId,
        validation: &Validation,
        rule: &Rule,
        subject: &Subject,
    ) -> Result<Finding> {
        let name = validation.check_name(rule);
        let missing = |other: &EntityId| Ok(Finding::skipped(&name, entity, &format!("`{other}` does not exist yet")));
        let place = |error: Error| error.within(format!("{entity}: rule `{name}`"));
        let (fields, mut rows) = (subject.frame.schema().fields(), subject.rows.unwrap_or(0));
        let problem = match rule {
            Rule::MinRows { rows: least } => {
                rows = subject.rows().await?;
                (rows < *least).then(|| format!("it has {}, fewer than {}", counted(rows, "row"), thousands(*least)))
            }
            Rule::MaxRows { rows: most } => {
                rows = subject.rows().await?;
                (rows > *most).then(|| format!("it has {}, more than {}", counted(rows, "row"), thousands(*most)))
            }
            Rule::HasColumns { columns } => {
                let lacking: Vec<_> = columns.iter().filter(|column| fields.find(column).is_none()).collect();
                (!lacking.is_empty()).then(|| format!("it lacks {}", quoted(lacking)))
            }
            Rule::SchemaMatches { entity: other } => match self.around.columns(other).await? {
                Some(expected) => differences(fields, &expected),
                None => return missing(other),
            },
            Rule::Fresh { column, .. } => {
                return Ok(self.fresh(entity, validation, rule, subject.newest(column).await.map_err(place)?));
            }
            Rule::Sql { query, entities } => {
                match self.query(entity, &subject.frame, query, entities).await.map_err(place)? {
                    Ok(answer) => untrue(answer).await.map_err(place)?,
                    Err(other) => return missing(&other),
                }
            }
            Rule::Custom { function } => self.around.custom(function, subject.frame.clone()).await.map_err(place)?.0,
            _ => None,
        };
        let finding = Finding::passed(&name, entity, rows);
        Ok(match problem {
            Some(problem) => finding.broken(Effect::of(validation.on_fail), problem),
            None => finding,
        })
    }

    /// Plans the `sql` rules of a case, so that their mistakes show before any row is read.
    pub(crate) async fn rehearse(&self, case: &Case) -> Result<()> {
        for (validation, rule) in table_rules(&case.validations) {
            if let Rule::Sql { query, entities } = rule {
                let planned = self.query(&case.entity, &case.arriving, query, entities).await;
                let _ = planned.map_err(|error| {
                    error.within(format!("{}: rule `{}`", case.entity, validation.check_name(rule)))
                })?;
            }
        }
        Ok(())
    }

    /// Plans a `sql` rule, or gives an entity that it needs and that does not exist yet.
    async fn query(
        &self,
        entity: &EntityId,
        judged: &DataFrame,
        query: &str,
        entities: &[EntityId],
    ) -> Result<Result<DataFrame, EntityId>> {
        let (state, mut tables) = (self.session.state(), Vec::new());
        for table in sql::tables_of(&state, query)? {
            let Some(other) = entities.iter().find(|other| other.answers_to(&table.to_string())) else {
                continue;
            };
            let rows = if other == entity {
                Some(judged.clone())
            } else {
                self.around.whole(other).await?.map(|whole| whole.frame)
            };
            let Some(rows) = rows else { return Ok(Err(other.clone())) };
            tables.push((table, rows));
        }
        let answer = sql::plan(state, query, tables).map_err(|error| error.with_kind(Kind::Plan))?;
        match &answer.schema().fields()[..] {
            [only] if *only.data_type() == DataType::Boolean => Ok(Ok(answer)),
            _ => {
                Err(Kind::Plan
                    .error("the query must give one value, true or false, as `select count(*) > 0 from …` does"))
            }
        }
    }
}

pub(crate) fn table_rules<'a>(
    validations: impl IntoIterator<Item = &'a Validation>,
) -> Vec<(&'a Validation, &'a Rule)> {
    let rules =
        validations.into_iter().flat_map(|validation| validation.rules.iter().map(move |rule| (validation, rule)));
    rules.filter(|(_, rule)| !rule.is_row_rule()).collect()
}

async fn untrue(answer: DataFrame) -> Result<Option<String>> {
    let batches = answer.limit(0, Some(2))?.collect().await?;
    let values: Vec<_> = batches.iter().flat_map(|batch| batch.column(0).as_boolean()).collect();
    let gave = match values[..] {
        [Some(true)] => return Ok(None),
        [Some(false)] => "false",
        [None] => "null",
        [] => "no row",
        _ => "several rows, where one value is expected",
    };
    Ok(Some(format!("the query gave {gave}")))
}

fn differences(found: &Fields, expected: &Fields) -> Option<String> {
    let differences = expected.iter().filter(|field| !field.name().starts_with('_')).filter_map(|field| {
        let (name, wanted) = (field.name(), types::spelled(field.data_type()));
        match found.find(name).map(|(_, found)| types::spelled(found.data_type())) {
            None => Some(format!("`{name}` is missing")),
            Some(found) => (found != wanted).then(|| format!("`{name}` is {found}, not {wanted}")),
        }
    });
    Some(differences.collect::<Vec<_>>().join(", ")).filter(|differences| !differences.is_empty())
}
