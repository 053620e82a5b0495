//! Turns row rules into verdicts: boolean columns that are true where a row fails. A null verdict is no failure.

mod expect;
mod length;
mod matches;
mod not_null;
mod one_of;
mod predicate;
mod range;
mod references;
mod typed_column;
mod unique;

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::logical_expr::ExprSchemable;
use datafusion::logical_expr::utils::{find_aggregate_exprs, find_window_exprs};
use datafusion::prelude::{DataFrame, Expr, array_empty, ident, lit, try_cast, when};
use kindling_base::error::{Error, ErrorKind, Result};
use kindling_base::exec::{frames, kernel};
use kindling_base::hidden::internal;
use kindling_base::types;
use kindling_core::id::EntityId;
use kindling_core::rules::Rule;
use kindling_core::validation::{OnFail, Validation};

use self::typed_column::TypedColumn;
use super::evaluator::Evaluator;
use super::gate::{Check, FAILED_RULES, Group};
use super::kernels::{Sample, Tags};
use super::{Guard, RuleContext, RuleSet};
use crate::engine::sql;

const IS_VALID: &str = "_is_valid";

/// The evaluation of a rule that judges each row.
pub(super) trait RowRule: Sync {
    /// The expression that is true where a row fails.
    ///
    /// The rule's columns exist, and have types that it accepts. The caller limits the result to the rows in scope.
    fn fails(&self, input: &mut RowRuleInput<'_>) -> Result<Expr>;

    /// Whether evaluating it can raise an error, as a user's division can. If so, it never sees a row out of scope.
    fn can_raise_error(&self) -> bool {
        false
    }

    /// The SQL of a CHECK constraint that holds for the rows which pass, in a table with the columns `schema`.
    ///
    /// A rule whose definition has `CAN_BE_CONSTRAINT` must give it, in SQL that both Spark and DataFusion read.
    fn constraint(&self, _schema: &Schema) -> Option<String> {
        None
    }
}

/// What a row rule builds its verdict from.
pub(super) struct RowRuleInput<'a> {
    /// The judged rows. A rule may add hidden columns to them, but no rows may come or go.
    builder: &'a mut VerdictBuilder,
    check_name: &'a str,
    /// The expression that is true where a row is judged, unless all are.
    scope: Option<&'a Expr>,
    /// The SQL of the rule's `when`.
    when: Option<&'a str>,
    /// The rows that the table already holds, if the judged rows are added to them.
    stored: Option<&'a DataFrame>,
    /// The rows of each entity that the rule names, in the order of `Rule::entities`.
    referenced: &'a [DataFrame],
    context: &'a dyn RuleContext,
}

impl RowRuleInput<'_> {
    /// Puts the check's name before an error.
    fn in_rule(&self, error: Error) -> Error {
        error.within(format!("rule `{}`", self.check_name))
    }

    /// The verdict that `fails` builds from one column's own value.
    ///
    /// A column of type `Null` compares with nothing, so its verdict is `null_fails` for every row.
    fn judge_column(
        &self,
        name: &str,
        null_fails: bool,
        fails: impl FnOnce(TypedColumn<'_>) -> Result<Expr>,
    ) -> Result<Expr> {
        let verdict = frames::type_of(&self.builder.frame, name).and_then(|ty| {
            if ty.is_null() { Ok(lit(null_fails)) } else { fails(TypedColumn { expr: ident(name), ty }) }
        });
        verdict.map_err(|error| self.in_rule(error))
    }

    /// The verdict of a user's condition, which fails a row where it is false or null.
    fn judge_condition(&self, condition: Expr) -> Result<Expr> {
        Ok(self.builder.condition(condition).map_err(|error| self.in_rule(error))?.is_not_true())
    }
}

/// Adds a verdict column to some rows for each rule and guard.
pub(super) struct VerdictBuilder {
    /// The rows, with the hidden columns that rules such as `references` and `unique` have added.
    frame: DataFrame,
    /// The columns that the rows came with, and then the verdicts.
    columns: Vec<Expr>,
    groups: Vec<Group>,
    hidden_columns: usize,
}

impl VerdictBuilder {
    pub(super) fn new(frame: DataFrame) -> Self {
        Self { columns: frames::columns(&frame), frame, groups: Vec::new(), hidden_columns: 0 }
    }

    pub(super) fn finish(self) -> Result<(DataFrame, Vec<Group>)> {
        Ok((frames::project(self.frame, self.columns)?, self.groups))
    }

    fn new_hidden_name(&mut self) -> String {
        self.hidden_columns += 1;
        internal(self.hidden_columns)
    }

    fn add_column(&mut self, value: Expr) -> String {
        let name = self.new_hidden_name();
        self.columns.push(value.alias(&name));
        name
    }

    pub(super) fn add_guard(&mut self, guard: Guard) {
        let check = Check { name: guard.name, fails: Some(self.add_column(guard.fails)), scope: None };
        self.groups.push(Group { action: guard.action, tolerance: None, checks: vec![check], guard: Some(guard.kind) });
    }

    pub(super) async fn add_rules(
        &mut self,
        entity: &EntityId,
        validation: &Validation,
        rule_set: &RuleSet,
        context: &dyn RuleContext,
    ) -> Result<()> {
        let condition =
            validation.when.as_ref().map(|sql| self.condition(sql::expression(&self.frame, sql)?)).transpose()?;
        let mut checks = Vec::new();
        for rule in &validation.rules {
            let Evaluator::Row(evaluator) = Evaluator::of(rule) else { continue };
            let name = validation.check_name(rule);
            let sample = validation.sample.map(|share| in_sample(rule.columns(), share));
            let scope = condition.iter().cloned().chain(sample).reduce(Expr::and);
            let mut fails = None;
            if let Some(referenced) = self.referenced_rows(entity, rule, rule_set, context).await? {
                let verdict = evaluator.fails(&mut RowRuleInput {
                    builder: self,
                    check_name: &name,
                    scope: scope.as_ref(),
                    when: validation.when.as_deref(),
                    stored: rule_set.stored.as_ref(),
                    referenced: &referenced,
                    context,
                })?;
                fails = Some(self.add_column(limit_to_scope(verdict, scope.clone(), evaluator.can_raise_error())?));
            }
            checks.push(Check { name, fails, scope: scope.map(|scope| self.add_column(scope)) });
        }
        self.groups.push(Group { action: validation.on_fail, tolerance: validation.max_failed, checks, guard: None });
        Ok(())
    }

    /// The rows of each entity that `rule` names, or `None` if one of those entities does not exist yet.
    async fn referenced_rows(
        &self,
        judged: &EntityId,
        rule: &Rule,
        rule_set: &RuleSet,
        context: &dyn RuleContext,
    ) -> Result<Option<Vec<DataFrame>>> {
        let mut referenced = Vec::new();
        for entity in rule.entities() {
            if entity == judged {
                referenced.push(rule_set.referenced_rows.as_ref().unwrap_or(&self.frame).clone());
            } else {
                let Some(table) = context.whole(entity).await? else { return Ok(None) };
                referenced.push(table.frame);
            }
        }
        Ok(Some(referenced))
    }

    /// Checks that a user's expression is true or false for each single row.
    fn condition(&self, expr: Expr) -> Result<Expr> {
        if !find_aggregate_exprs([&expr]).is_empty() || !find_window_exprs([&expr]).is_empty() {
            return Err(ErrorKind::Plan.error(format!("`{expr}` looks at several rows; use a `sql` rule for that")));
        }
        match expr.get_type(self.frame.schema()).map_err(|error| Error::from(error).with_kind(ErrorKind::Plan))? {
            DataType::Boolean => Ok(expr),
            other => {
                Err(ErrorKind::Plan
                    .error(format!("`{expr}` is {}, and must be true or false", types::type_name(&other))))
            }
        }
    }
}

/// Makes a verdict false or null for the rows outside `scope`.
fn limit_to_scope(fails: Expr, scope: Option<Expr>, can_raise_error: bool) -> Result<Expr> {
    Ok(match scope {
        // A row outside the scope must not even be evaluated: `when` may be there to keep a
        // division from zero. The casts stop DataFusion from turning the CASE into an AND.
        Some(scope) if can_raise_error => {
            try_cast(when(scope, try_cast(fails, DataType::Int8)).end()?, DataType::Boolean)
        }
        Some(scope) => scope.and(fails),
        None => fails,
    })
}

/// True where any of `failures` is.
fn any(failures: impl IntoIterator<Item = Option<Expr>>) -> Expr {
    failures.into_iter().flatten().reduce(Expr::or).unwrap_or(lit(false))
}

/// Checks that the columns which `rule` names are there, and suit it.
pub(super) fn check_columns(frame: &DataFrame, rule: &Rule) -> Result<()> {
    for column in rule.columns() {
        let ty = frames::type_of(frame, column)?;
        let accepted = rule.accepted_types();
        if !ty.is_null() && !types::family(ty).map_or(accepted.families.is_empty(), |family| accepted.accepts(family)) {
            return Err(ErrorKind::Plan.error(format!(
                "`{column}` is {}, but {}",
                types::type_name(ty),
                accepted.reason
            )));
        }
    }
    Ok(())
}

/// True for the rows whose `key` is in a sample of this `share` of all keys.
fn in_sample(key: &[String], share: f64) -> Expr {
    kernel(format!("sample_{share}"), DataType::Boolean, frames::idents(key), Sample::new(share))
}

/// Turns the verdicts of `tag` rules into their two columns, adding to any tags that the rows have.
pub(super) fn with_tags(rows: DataFrame, groups: &[Group]) -> Result<DataFrame> {
    let checks = groups.iter().filter(|group| group.action == OnFail::Tag).flat_map(|group| &group.checks);
    let (names, verdicts): (Vec<_>, Vec<_>) =
        checks.filter_map(|check| Some((check.name.clone(), check.fails.clone()?))).unzip();
    if groups.iter().all(|group| group.action != OnFail::Tag) {
        return Ok(rows);
    }
    let list = types::list_of(types::TEXT, true);
    let earlier = if frames::type_of(&rows, FAILED_RULES).is_ok_and(|ty| *ty == list) {
        ident(FAILED_RULES)
    } else {
        frames::null_of(&list)?
    };
    let args = std::iter::once(earlier).chain(frames::idents(&verdicts)).collect();
    let failed = kernel(format!("failed_rules_{names:?}"), list, args, Tags(names));
    let added = vec![(IS_VALID.to_owned(), array_empty(failed.clone())), (FAILED_RULES.to_owned(), failed)];
    frames::retain(frames::with_columns(rows, added)?, |name| verdicts.iter().all(|verdict| verdict != name))
}
