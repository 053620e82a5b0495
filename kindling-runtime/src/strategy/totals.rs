//! The counts, sums and extremes of each group of one grouping, which are held beside the output.
//!
//! They are enough to give the grouping's result, and changed rows can be added to them and taken from them. Whatever
//! the plan does after the grouping is computed from them each time.

use datafusion::arrow::datatypes::{DataType, SchemaRef, TimeUnit};
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, ScalarValue};
use datafusion::functions::core::expr_fn::nullif;
use datafusion::functions_aggregate::expr_fn::{count, max, min, sum};
use datafusion::logical_expr::{Aggregate, ExprSchemable, LogicalPlan};
use datafusion::prelude::{DataFrame, Expr, SessionContext, cast, ident, lit, when};
use kindling_base::error::Result;
use kindling_base::exec::frames;
use kindling_base::exec::sizes::bytes_read;
use kindling_base::types;

use super::exact::{SIGN, sign_of};
use super::plans;
use crate::engine::sql;

/// The column with the number of each group's rows.
const ROWS: &str = "rows";
/// More groups than this are held only if they are far fewer than their rows.
const FEW_GROUPS: u64 = 100_000;
const MIN_ROWS_PER_GROUP: u64 = 10;

/// A grouping whose result can be kept as totals.
pub(super) struct Grouping {
    /// Which of the plan's groupings it is, counted from the top.
    pub(super) position: usize,
    aggregate: Aggregate,
    measures: Vec<Measure>,
    session: SessionContext,
}

/// One aggregate function. Its totals are the number of its values, and their sum or extreme.
struct Measure {
    function: Function,
    /// The argument, which is null in the rows that a `FILTER` leaves out.
    value: Expr,
    is_float: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Function {
    Count,
    Sum,
    Average,
    Min,
    Max,
}

impl Measure {
    fn of(call: &Expr, input: &LogicalPlan) -> Option<Self> {
        let Expr::AggregateFunction(call) = call.clone().unalias_nested().data else { return None };
        let function = match call.func.name() {
            "count" => Function::Count,
            "sum" | "kindling_sum" => Function::Sum,
            "avg" | "kindling_avg" => Function::Average,
            "min" => Function::Min,
            "max" => Function::Max,
            _ => return None,
        };
        let ([value], false, []) = (&call.params.args[..], call.params.distinct, &call.params.order_by[..]) else {
            return None;
        };
        let type_of = |expr: &Expr| expr.get_type(input.schema()).ok();
        let value = match value {
            // Unlike floats, integers can be taken from a sum again without a trace.
            Expr::Cast(to_float)
                if function == Function::Average
                    && type_of(value)?.is_floating()
                    && type_of(&to_float.expr)?.is_integer() =>
            {
                cast(Expr::clone(&to_float.expr), DataType::Decimal128(20, 0))
            }
            _ => value.clone(),
        };
        let ty = type_of(&value)?;
        let is_supported = match function {
            Function::Count => true,
            Function::Sum | Function::Average => ty.is_numeric() && is_storable(&ty),
            Function::Min | Function::Max => is_storable(&ty),
        };
        let value = match call.params.filter {
            Some(filter) => when(*filter, value).end().ok()?,
            None => value,
        };
        is_supported.then_some(Self { function, value, is_float: ty.is_floating() })
    }

    fn can_lose_rows(&self) -> bool {
        match self.function {
            Function::Count => true,
            Function::Sum | Function::Average => !self.is_float,
            Function::Min | Function::Max => false,
        }
    }

    /// The aggregate that gives its total from values, and from totals too.
    fn total(&self, values: Expr) -> Option<Expr> {
        match self.function {
            Function::Count => None,
            Function::Sum | Function::Average => Some(sum(values)),
            Function::Min => Some(min(values)),
            Function::Max => Some(max(values)),
        }
    }

    fn result(&self, total: Expr, values: Expr, ty: &DataType) -> Result<Expr> {
        let divisor = nullif(values.clone(), lit(0_i64));
        Ok(match self.function {
            Function::Count => values,
            Function::Sum | Function::Min | Function::Max => when(values.gt(lit(0_i64)), total).end()?,
            Function::Average if ty.is_floating() => cast(total, DataType::Float64) / cast(divisor, DataType::Float64),
            Function::Average => total / divisor,
        })
    }
}

/// Whether a data file gives each value of `ty` back as it was.
fn is_storable(ty: &DataType) -> bool {
    let is_kept =
        |stored: DataType| stored == *ty || ty.is_string() || *ty == DataType::Timestamp(TimeUnit::Microsecond, None);
    !ty.is_nested() && !ty.is_null() && types::storable(ty).is_some_and(is_kept)
}

/// Each grouping of `plan`, from the top, without those in subqueries.
fn groupings(plan: &LogicalPlan) -> Vec<&Aggregate> {
    let mut found = Vec::new();
    let _ = plan.apply(|step| {
        if let LogicalPlan::Aggregate(aggregate) = step {
            found.push(aggregate);
        }
        Ok(TreeNodeRecursion::Continue)
    });
    found
}

fn key_name(at: usize) -> String {
    format!("key_{at}")
}

fn count_name(at: usize) -> String {
    format!("count_{at}")
}

fn total_name(at: usize) -> String {
    format!("total_{at}")
}

impl Grouping {
    /// The first grouping that most of the input of `plan` goes through, if it can be kept as totals.
    pub(super) fn best(plan: &LogicalPlan, session: &SessionContext) -> Option<Self> {
        let bytes = bytes_read(plan);
        let position = groupings(plan).iter().rposition(|aggregate| bytes_read(&aggregate.input) * 2 > bytes)?;
        Self::at(plan, position, session)
    }

    pub(super) fn at(plan: &LogicalPlan, position: usize, session: &SessionContext) -> Option<Self> {
        let aggregate = Aggregate::clone(groupings(plan).get(position)?);
        let input = &aggregate.input;
        let is_plain = |key: &Expr| {
            !matches!(key, Expr::GroupingSet(_)) && key.get_type(input.schema()).is_ok_and(|ty| is_storable(&ty))
        };
        let measures = aggregate.aggr_expr.iter().map(|call| Measure::of(call, input)).collect::<Option<_>>()?;
        aggregate.group_expr.iter().all(is_plain).then(|| Self {
            position,
            aggregate: aggregate.clone(),
            measures,
            session: session.clone(),
        })
    }

    pub(super) fn plan(&self) -> LogicalPlan {
        LogicalPlan::Aggregate(self.aggregate.clone())
    }

    pub(super) fn input(&self) -> &LogicalPlan {
        &self.aggregate.input
    }

    /// Whether rows can be taken from its totals.
    pub(super) fn can_lose_rows(&self) -> bool {
        self.measures.iter().all(Measure::can_lose_rows)
    }

    /// The columns of its totals that hold the keys.
    pub(super) fn key_names(&self) -> Vec<String> {
        (0..self.aggregate.group_expr.len()).map(key_name).collect()
    }

    /// The columns that its totals are stored in.
    pub(super) fn schema(&self) -> Result<SchemaRef> {
        types::storable_schema(self.totals(self.values(self.input().clone())?)?.schema().fields())
    }

    /// The keys and the arguments of some `rows` of its input, with their signs if they have any.
    pub(super) fn values(&self, rows: LogicalPlan) -> Result<DataFrame> {
        let keys =
            self.aggregate.group_expr.iter().enumerate().map(|(at, key)| key.clone().unalias().alias(key_name(at)));
        let values =
            self.measures.iter().enumerate().map(|(at, measure)| measure.value.clone().alias(format!("value_{at}")));
        let exprs = keys.chain(values).chain(sign_of(&rows)).collect();
        Ok(DataFrame::new(self.session.state(), plans::project(rows, exprs)?))
    }

    /// The totals of `values`. Those of lost rows are apart, and negative.
    pub(super) fn totals(&self, values: DataFrame) -> Result<DataFrame> {
        let sign = frames::has(&values, SIGN).then(|| ident(SIGN));
        let mut calls = vec![count(lit(1)).alias(ROWS)];
        for (at, measure) in self.measures.iter().enumerate() {
            let value = ident(format!("value_{at}"));
            calls.push(count(value.clone()).alias(count_name(at)));
            calls.extend(measure.total(value).map(|total| total.alias(total_name(at))));
        }
        let keys = self.key_names();
        let groups = frames::idents(&keys).into_iter().chain(sign.clone()).collect::<Vec<_>>();
        let totals = sql::resolved(frames::rebuild(values, |plan| plan.aggregate(groups, calls))?)?;
        let Some(sign) = sign else { return Ok(totals) };
        let names = totals.schema().fields().iter().map(|field| field.name()).filter(|name| *name != SIGN);
        let signed = names.map(|name| match keys.contains(name) {
            true => Ok(ident(name)),
            false => Ok(when(sign.clone().lt(lit(0_i64)), -ident(name)).otherwise(ident(name))?.alias(name)),
        });
        let signed = signed.collect::<Result<_>>()?;
        sql::resolved(frames::project(totals, signed)?)
    }

    /// The `stored` totals together with `more`, without the groups that have no row left.
    pub(super) fn add(&self, stored: DataFrame, more: DataFrame) -> Result<DataFrame> {
        let fields = stored.schema().fields().clone();
        let mut calls = vec![sum(ident(ROWS)).alias(ROWS)];
        for (at, measure) in self.measures.iter().enumerate() {
            calls.push(sum(ident(count_name(at))).alias(count_name(at)));
            calls.extend(measure.total(ident(total_name(at))).map(|total| total.alias(total_name(at))));
        }
        let keys = frames::idents(&self.key_names());
        let has_keys = !keys.is_empty();
        let both = stored.union(types::arrange(more, &fields)?)?;
        let totals = sql::resolved(frames::rebuild(both, |plan| plan.aggregate(keys, calls))?)?;
        types::arrange(if has_keys { totals.filter(ident(ROWS).gt(lit(0_i64)))? } else { totals }, &fields)
    }

    /// Whether holding `totals` costs much less than it saves.
    pub(super) async fn is_worth_holding(totals: &DataFrame, groups: u64) -> Result<bool> {
        if groups <= FEW_GROUPS {
            return Ok(true);
        }
        let rows = frames::total(totals.clone(), sum(ident(ROWS))).await?;
        Ok(matches!(rows, ScalarValue::Int64(Some(rows)) if rows as u64 >= groups * MIN_ROWS_PER_GROUP))
    }

    /// `plan`, with the grouping's result worked out from `totals`.
    pub(super) fn result_of(&self, plan: LogicalPlan, totals: DataFrame) -> Result<DataFrame> {
        let keys = self.aggregate.group_expr.len();
        let mut exprs = Vec::new();
        for (at, (table, field)) in self.aggregate.schema.iter().enumerate() {
            let ty = field.data_type();
            let value = match at.checked_sub(keys) {
                Some(at) => self.measures[at].result(ident(total_name(at)), ident(count_name(at)), ty)?,
                None => ident(key_name(at)),
            };
            exprs.push(plans::named(cast(value, ty.clone()), Column::from((table, field))));
        }
        let result = sql::resolved(frames::project(totals, exprs)?)?.into_unoptimized_plan();
        let is_grouping =
            |step: &LogicalPlan| matches!(step, LogicalPlan::Aggregate(other) if *other == self.aggregate);
        let plan = plans::replace(plan, |step| Ok(is_grouping(step).then(|| result.clone())))?;
        Ok(DataFrame::new(self.session.state(), plan))
    }
}
