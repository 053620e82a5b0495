//! Turns row rules into boolean columns that are true where a row fails. Null is no failure.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{ExprSchema, ScalarValue};
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{ExprSchemable, WindowFrame, WindowFrameBound, WindowFrameUnits};
use datafusion::prelude::*;
use kindling_core::id::EntityId;
use kindling_core::rule::{Bound, Literal, Rule};
use kindling_core::schema::Family;
use kindling_core::validation::{OnFail, Validation};

use super::gate::{Check, FAILED_RULES, Group};
use super::kernels::{Length, Mismatches, Sample, Tags};
use super::{Brief, Guard, Surroundings};
use crate::engine::{frames, kernel, sql};
use crate::error::{Error, Kind, Result};
use crate::hidden::internal;
use crate::types;

const IS_VALID: &str = "_is_valid";

/// Rows, and the verdicts that will be put beside them.
pub(super) struct Draft {
    /// The rows, with whatever `references` and `unique` have had to add.
    frame: DataFrame,
    /// The columns that the rows came with, and then the verdicts.
    columns: Vec<Expr>,
    groups: Vec<Group>,
    names_given: usize,
}

impl Draft {
    pub(super) fn new(frame: DataFrame) -> Self {
        Self { columns: frames::columns(&frame), frame, groups: Vec::new(), names_given: 0 }
    }

    pub(super) fn finish(self) -> Result<(DataFrame, Vec<Group>)> {
        Ok((frames::project(self.frame, self.columns)?, self.groups))
    }

    fn new_name(&mut self) -> String {
        self.names_given += 1;
        internal(self.names_given)
    }

    fn add_column(&mut self, value: Expr) -> String {
        let name = self.new_name();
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
        brief: &Brief,
        around: &dyn Surroundings,
    ) -> Result<()> {
        let when =
            validation.when.as_ref().map(|sql| self.condition(sql::expression(&self.frame, sql)?)).transpose()?;
        let mut checks = Vec::new();
        for rule in validation.rules.iter().filter(|rule| rule.is_row_rule()) {
            let name = validation.check_name(rule);
            let place = |error: Error| error.within(format!("rule `{name}`"));
            let sampled = validation.sample.map(|share| sampled(rule.columns(), share));
            let scope = when.iter().cloned().chain(sampled).reduce(Expr::and);
            let fails = match rule {
                Rule::References { column, entity: other, target } => {
                    let rows = match &brief.kin {
                        _ if other != entity => around.whole(other).await?.map(|subject| subject.frame),
                        Some(kin) => Some(kin.clone()),
                        None => Some(self.frame.clone()),
                    };
                    rows.map(|rows| self.dangling(column, rows, target).map_err(|error| place(error.within(other))))
                        .transpose()?
                }
                Rule::Unique { columns } => {
                    Some(self.repeated(columns, scope.clone(), brief.stored.clone(), validation.when.as_deref())?)
                }
                Rule::Expect { sql } => {
                    Some(self.condition(sql::expression(&self.frame, sql)?).map_err(place)?.is_not_true())
                }
                Rule::Predicate { function } => {
                    Some(self.condition(around.predicate(function)?).map_err(place)?.is_not_true())
                }
                _ => Some(self.fails(rule).map_err(place)?),
            };
            let scoped = |fails: Expr| match &scope {
                // A row outside the scope must not even be evaluated: `when` may be there to keep a
                // division from zero. The casts stop DataFusion from turning the CASE into an AND.
                Some(scope) if matches!(rule, Rule::Expect { .. } | Rule::Predicate { .. }) => {
                    let fails = datafusion::prelude::when(scope.clone(), try_cast(fails, DataType::Int8)).end();
                    fails.map(|fails| try_cast(fails, DataType::Boolean))
                }
                Some(scope) => Ok(scope.clone().and(fails)),
                None => Ok(fails),
            };
            let fails = fails.map(scoped).transpose()?.map(|fails| self.add_column(fails));
            checks.push(Check { name, fails, scope: scope.map(|scope| self.add_column(scope)) });
        }
        self.groups.push(Group { action: validation.on_fail, tolerance: validation.max_failed, checks, guard: None });
        Ok(())
    }

    /// Checks that a user's expression is true or false for each single row.
    fn condition(&self, expr: Expr) -> Result<Expr> {
        use datafusion::logical_expr::utils::{find_aggregate_exprs, find_window_exprs};
        if !find_aggregate_exprs([&expr]).is_empty() || !find_window_exprs([&expr]).is_empty() {
            return Err(Kind::Plan.error(format!("`{expr}` looks at several rows; use a `sql` rule for that")));
        }
        match expr.get_type(self.frame.schema()).map_err(|error| Error::from(error).with_kind(Kind::Plan))? {
            DataType::Boolean => Ok(expr),
            other => {
                Err(Kind::Plan.error(format!("`{expr}` is {}, and must be true or false", types::spelled(&other))))
            }
        }
    }

    /// A rule on one column's own value.
    fn fails(&self, rule: &Rule) -> Result<Expr> {
        let name = rule.columns().first().map_or("", String::as_str);
        let (column, ty) = (ident(name), frames::type_of(&self.frame, name)?);
        if ty.is_null() {
            return Ok(lit(matches!(rule, Rule::NotNull { .. })));
        }
        // Arrow orders -0.0 below 0.0.
        let value = if ty.is_floating() {
            when(abs(column.clone()).eq(literal(&Literal::Number("0".into()), ty)?), abs(column.clone()))
                .otherwise(column.clone())?
        } else {
            column.clone()
        };
        let any = |failures: [Option<Expr>; 3]| failures.into_iter().flatten().reduce(Expr::or).unwrap_or(lit(false));
        Ok(match rule {
            Rule::Range { lower, upper, .. } => {
                let beyond =
                    |bound: &Option<Bound>, inclusive: fn(Expr, Expr) -> Expr, strict: fn(Expr, Expr) -> Expr| {
                        let beyond = |bound: &Bound| {
                            Ok(if bound.strict { strict } else { inclusive }(value.clone(), literal(&bound.value, ty)?))
                        };
                        bound.as_ref().map(beyond).transpose() as Result<_>
                    };
                any([
                    beyond(lower, Expr::lt, Expr::lt_eq)?,
                    beyond(upper, Expr::gt, Expr::gt_eq)?,
                    ty.is_floating().then(|| isnan(column)),
                ])
            }
            Rule::OneOf { values, .. } => {
                value.in_list(values.iter().map(|value| literal(value, ty)).collect::<Result<_>>()?, true)
            }
            Rule::Matches { pattern, .. } => {
                kernel(format!("mismatches_{pattern}"), DataType::Boolean, vec![column], Mismatches::new(pattern)?)
            }
            Rule::Length { min, max, .. } => {
                let length = match types::family(ty) {
                    Some(Family::Text) => char_length(column),
                    _ => kernel("length".into(), DataType::Int64, vec![column], Length),
                };
                let limit = |limit: u64| lit(i64::try_from(limit).unwrap_or(i64::MAX));
                any([min.map(|min| length.clone().lt(limit(min))), max.map(|max| length.gt(limit(max))), None])
            }
            _ => column.is_null(),
        })
    }

    fn dangling(&mut self, column: &str, other: DataFrame, target: &str) -> Result<Expr> {
        let (own, theirs) = (frames::type_of(&self.frame, column)?, frames::type_of(&other, target)?);
        if !own.is_null() && types::family(own) != types::family(theirs) {
            let (own, theirs) = (types::spelled(own), types::spelled(theirs));
            return Err(
                Kind::Plan.error(format!("`{target}` is {theirs}, but `{column}` is {own}; give both the same type"))
            );
        }
        let found = self.new_name();
        let keys = frames::project(other, vec![ident(target).alias(&found)])?.distinct()?;
        self.frame = self.frame.clone().join_on(keys, JoinType::Left, [ident(column).eq(ident(&found))])?;
        Ok(ident(column).is_not_null().and(ident(found).is_null()))
    }

    /// Sorts by the key and looks at each row's neighbours, since a sort can spill and a join cannot.
    fn repeated(
        &mut self,
        key: &[String],
        scope: Option<Expr>,
        stored: Option<DataFrame>,
        when: Option<&str>,
    ) -> Result<Expr> {
        let (judged, is_stored, neighbours) = (self.new_name(), self.new_name(), self.new_name());
        let complete = key.iter().map(|column| ident(column).is_not_null());
        let in_scope = complete.chain(scope.map(Expr::is_true)).reduce(Expr::and).unwrap_or(lit(true));
        let mut rows = frames::with_columns(
            self.frame.clone(),
            vec![(judged.clone(), in_scope), (is_stored.clone(), lit(false))],
        )?;
        if let Some(stored) = stored.filter(|stored| key.iter().all(|column| frames::has(stored, column))) {
            let mut stored = types::arrange(stored, self.frame.schema().fields())?;
            if let Some(when) = when {
                stored = stored.clone().filter(sql::expression(&stored, when)?)?;
            }
            let marks = [lit(true).alias(&judged), lit(true).alias(&is_stored)];
            let stored = frames::project(stored, frames::idents(key).into_iter().chain(marks).collect())?;
            let names: Vec<_> =
                rows.schema().fields().iter().map(|field| ident(field.name()).alias(field.name())).collect();
            let fields = rows.schema().fields().clone();
            rows = frames::project(rows, names)?.union(types::arrange(stored, &fields)?)?;
        }
        let one = || ScalarValue::UInt64(Some(1));
        let count = Expr::from(WindowFunction::new(count_udaf(), vec![lit(1)]))
            .partition_by(frames::idents(key).into_iter().chain([ident(&judged)]).collect())
            .window_frame(WindowFrame::new_bounds(
                WindowFrameUnits::Rows,
                WindowFrameBound::Preceding(one()),
                WindowFrameBound::Following(one()),
            ))
            .build()?;
        // Sorted views of text keep every buffer alive that they point into, and so cannot be spilled.
        let typed = rows.schema().clone();
        let retyped = |rows: DataFrame, text: DataType| {
            let column = |column: Column| match typed.field_from_column(&column) {
                Ok(field) if *field.data_type() == types::TEXT => {
                    try_cast(Expr::Column(column.clone()), text.clone()).alias_qualified(column.relation, column.name)
                }
                _ => Expr::Column(column),
            };
            let exprs = rows.schema().columns().into_iter().map(column).collect();
            frames::project(rows, exprs)
        };
        let counted = retyped(rows, DataType::LargeUtf8)?.window(vec![count.alias(&neighbours)])?;
        self.frame = retyped(counted.filter(not(ident(is_stored)))?, types::TEXT)?;
        Ok(ident(judged).and(ident(neighbours).gt(lit(1_i64))))
    }
}

/// Checks that the columns which `rule` names are there, and suit it.
pub(super) fn check_columns(frame: &DataFrame, rule: &Rule) -> Result<()> {
    for column in rule.columns() {
        let (ty, need) = (frames::type_of(frame, column)?, rule.need());
        if !ty.is_null() && !types::family(ty).map_or(need.families.is_empty(), |family| need.accepts(family)) {
            return Err(Kind::Plan.error(format!("`{column}` is {}, but {}", types::spelled(ty), need.but)));
        }
    }
    Ok(())
}

/// A rule's value, in a type that compares exactly with a column of type `ty`.
fn literal(value: &Literal, ty: &DataType) -> Result<Expr> {
    let parsed = |text: &str, ty: &DataType| Ok(lit(ScalarValue::try_from_string(text.to_owned(), ty)?));
    match (value, value.instant().filter(|_| ty.is_temporal())) {
        (Literal::Bool(value), _) => Ok(lit(*value)),
        (_, Some(instant)) if types::family(ty) == Some(Family::Date) && instant.time() == chrono::NaiveTime::MIN => {
            Ok(lit(ScalarValue::Date32(Some(instant.date().to_epoch_days()))))
        }
        (_, Some(instant)) => {
            Ok(lit(ScalarValue::TimestampMicrosecond(Some(instant.and_utc().timestamp_micros()), Some("UTC".into()))))
        }
        (Literal::Text(text), _) => Ok(lit(text)),
        (Literal::Number(digits), _) if ty.is_floating() => parsed(digits, ty),
        (Literal::Number(digits), _) => {
            let places = digits.split_once('.').map_or(0, |(_, fraction)| fraction.len());
            match digits.parse::<i64>() {
                Ok(whole) => Ok(lit(whole)),
                Err(_) if digits.contains(['e', 'E']) || digits.len() > 38 => parsed(digits, &DataType::Float64),
                Err(_) => parsed(digits, &DataType::Decimal128(digits.len() as u8, places as i8)),
            }
        }
    }
}

fn sampled(key: &[String], share: f64) -> Expr {
    kernel(format!("sample_{share}"), DataType::Boolean, frames::idents(key), Sample::new(share))
}

/// Turns the verdicts of `tag` rules into their two columns, adding to any tags that the rows have.
pub(super) fn tagged(rows: DataFrame, groups: &[Group]) -> Result<DataFrame> {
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
