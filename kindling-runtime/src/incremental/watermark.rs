//! Which rows are late, and which windows of time are closed.
//!
//! The watermark is the newest time that has passed the rules, less the delay. It is stored in the
//! cursor and never goes back. A batch is judged by the one that was stored before it.

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, ScalarValue};
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::{DataFrame, Expr, SessionContext, ident, lit};
use kindling_core::pipe::Watermark;
use kindling_core::validation::OnFail;
use serde::{Deserialize, Serialize};

use super::flow::{is_marker, reads_marker};
use crate::engine::Function;
use crate::engine::{Kernel, frames, kernel};
use crate::error::{Kind, Result};
use crate::rules::table::micros;
use crate::rules::{Guard, GuardKind};
use crate::types;

const LATE: &str = "late";

pub(super) fn instant(micros: i64) -> Expr {
    lit(ScalarValue::TimestampMicrosecond(Some(micros), Some("UTC".into())))
}

/// True for a row behind the `stored` watermark, and for one with no time, which no window would take.
fn lateness(watermark: &Watermark, stored: Option<i64>) -> Expr {
    let time = ident(&watermark.column);
    stored.into_iter().fold(time.clone().is_null(), |late, stored| late.or(time.clone().lt(instant(stored))))
}

/// The check that quarantines the late ones among `rows`.
pub(crate) fn guard(rows: &DataFrame, watermark: &Watermark, stored: Option<i64>) -> Result<Guard> {
    let (column, ty) = (&watermark.column, frames::type_of(rows, &watermark.column)?);
    if *ty != types::timestamp() {
        return Err(Kind::Plan.error(format!("`{column}` is {}, but a watermark needs timestamps", types::spelled(ty))));
    }
    // The kernel only gives the test a name, by which it is found in the plan.
    let fails = kernel(LATE.into(), DataType::Boolean, vec![lateness(watermark, stored)], Same);
    Ok(Guard { name: LATE.into(), fails, action: OnFail::Quarantine, kind: GuardKind::Late })
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Same;

impl Function for Same {
    fn call(&self, arrays: &[ArrayRef]) -> Result<ArrayRef> {
        Ok(arrays[0].clone())
    }
}

pub(crate) fn is_lateness(expr: &Expr) -> bool {
    matches!(expr, Expr::ScalarFunction(call) if call.func.inner().is::<Kernel>() && call.name() == LATE)
}

/// A grouping key that gives each time the start of its window, as an expression over the new rows.
#[derive(Clone)]
pub(super) struct Window(Expr);

impl Window {
    /// `key` is over the rows of `grouped`.
    pub(super) fn of(key: &Expr, grouped: &LogicalPlan, watermark: &Watermark) -> Option<Self> {
        fn uncast(expr: &Expr) -> &Expr {
            // A cast to anything else, such as a date, may join several windows into one group.
            match expr {
                Expr::Cast(cast) if matches!(cast.field.data_type(), DataType::Timestamp(..)) => uncast(&cast.expr),
                _ => expr,
            }
        }
        let key = over_new_rows(key.clone(), grouped)?;
        let Expr::ScalarFunction(call) = uncast(&key) else { return None };
        let is_time = |arg: &Expr| matches!(uncast(arg), Expr::Column(column) if column.name == watermark.column);
        let is_window = matches!(call.name(), "date_bin" | "date_trunc")
            && call.args.get(1).is_some_and(is_time)
            && call.args.iter().filter(|arg| arg.any_column_refs()).count() == 1;
        is_window.then(|| Self(uncast(&key).clone()))
    }

    /// The start of the window that `watermark` is in. All before it are closed.
    pub(super) fn closed_before(&self, session: &SessionContext, watermark: Option<i64>) -> Result<Option<i64>> {
        let Some(watermark) = watermark else { return Ok(None) };
        let at_watermark = |expr| {
            Ok(if let Expr::Column(_) = expr { Transformed::yes(instant(watermark)) } else { Transformed::no(expr) })
        };
        let start = session.create_physical_expr(self.0.clone().transform(at_watermark)?.data, &DFSchema::empty())?;
        let one_row = RecordBatch::try_new_with_options(
            Schema::empty().into(),
            Vec::new(),
            &RecordBatchOptions::new().with_row_count(Some(1)),
        )?;
        micros(&ScalarValue::try_from_array(&start.evaluate(&one_row)?.into_array(1)?, 0)?)
    }
}

/// `expr`, which is over the rows of `plan`, in terms of the new rows, if it needs nothing else.
fn over_new_rows(expr: Expr, plan: &LogicalPlan) -> Option<Expr> {
    if is_marker(plan) {
        return Some(expr);
    }
    let input = plan.inputs().into_iter().find(|input| reads_marker(input))?;
    let lowered = |column: &Column| match (plan, plan.schema().maybe_index_of_column(column)?) {
        (LogicalPlan::Projection(projection), at) => Some(projection.expr[at].clone().unalias()),
        (LogicalPlan::SubqueryAlias(_), at) => Some(Expr::Column(input.schema().columns().swap_remove(at))),
        (LogicalPlan::Union(_), _) => None,
        _ => input.schema().has_column(column).then(|| Expr::Column(column.clone())),
    };
    if expr.column_refs().into_iter().any(|column| lowered(column).is_none()) {
        return None;
    }
    let lower = |expr: Expr| Ok(expr.try_as_col().and_then(lowered).map_or(Transformed::no(expr), Transformed::yes));
    over_new_rows(expr.transform_up(lower).ok()?.data, input)
}
