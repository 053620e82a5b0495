//! Evaluates `sql`.

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::DataType;
use datafusion::prelude::DataFrame;
use futures::future::BoxFuture;
use kindling_base::error::{ErrorKind, Result};
use kindling_core::id::EntityId;
use kindling_core::rules::Sql;

use super::{TableRule, TableRuleInput};
use crate::engine::sql;
use crate::judge::verdict::Finding;

impl TableRule for Sql {
    fn judge<'a>(&'a self, input: &'a TableRuleInput<'a>) -> BoxFuture<'a, Result<Finding>> {
        Box::pin(async move {
            let in_rule = |error| input.check.in_rule(error);
            Ok(match plan(self, input).await.map_err(in_rule)? {
                PlanArgs::Query(answer) => input.finding(problem_with(*answer).await.map_err(in_rule)?),
                PlanArgs::Lacks(other) => input.check.skipped_for(&other),
            })
        })
    }

    fn preflight<'a>(&'a self, input: &'a TableRuleInput<'a>) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move { plan(self, input).await.map(drop).map_err(|error| input.check.in_rule(error)) })
    }
}

enum PlanArgs {
    Query(Box<DataFrame>),
    /// The query reads this entity, which does not exist yet.
    Lacks(EntityId),
}

async fn plan(rule: &Sql, input: &TableRuleInput<'_>) -> Result<PlanArgs> {
    let state = input.runner.session.state();
    let mut tables = Vec::new();
    for table in sql::tables_of(&state, &rule.query)? {
        let Some(other) = rule.entities.iter().find(|other| other.answers_to(&table.to_string())) else {
            continue;
        };
        let rows = if other == input.check.entity {
            Some(input.table.frame.clone())
        } else {
            input.runner.context.whole(other).await?.map(|whole| whole.frame)
        };
        let Some(rows) = rows else { return Ok(PlanArgs::Lacks(other.clone())) };
        tables.push((table, rows));
    }
    let answer = sql::plan(state, &rule.query, tables).map_err(|error| error.with_kind(ErrorKind::Plan))?;
    match &answer.schema().fields()[..] {
        [only] if *only.data_type() == DataType::Boolean => Ok(PlanArgs::Query(Box::new(answer))),
        _ => {
            Err(ErrorKind::Plan
                .error("the query must give one value, true or false, as `select count(*) > 0 from …` does"))
        }
    }
}

/// Runs the query, and says what it gave unless that is one true value.
async fn problem_with(answer: DataFrame) -> Result<Option<String>> {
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
