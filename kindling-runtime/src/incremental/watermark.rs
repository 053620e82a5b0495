//! Which rows are late, and which windows of time are closed.
//!
//! The watermark is stored in the cursor and never goes back. A batch is judged by the one that was stored before it.

use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, ScalarValue};
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::{DataFrame, Expr, SessionContext, ident, lit};
use kindling_base::error::{ErrorKind, Result};
use kindling_base::exec::{Function, Kernel, frames, kernel};
use kindling_base::types;
use kindling_core::pipe::Watermark;
use kindling_core::validation::OnFail;
use serde::{Deserialize, Serialize};

use super::flow::{is_marker, reads_marker};
use crate::judge::table::micros;
use crate::judge::{Guard, GuardKind};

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
    let column = &watermark.column;
    let ty = frames::type_of(rows, &watermark.column)?;
    if *ty != types::timestamp() {
        return Err(
            ErrorKind::Plan.error(format!("`{column}` is {}, but a watermark needs timestamps", types::type_name(ty)))
        );
    }
    // The kernel only gives the test a name, by which it is found in the plan.
    let fails = kernel(LATE.into(), DataType::Boolean, vec![lateness(watermark, stored)], Identity);
    Ok(Guard { name: LATE.into(), fails, action: OnFail::Quarantine, kind: GuardKind::Late })
}

/// Returns its argument unchanged.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Identity;

impl Function for Identity {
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
    /// The window that the grouping key `key` stands for, if it bins the watermark's column. `key` is over the rows of
    /// `grouped`.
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
        let is_window = matches!(call.name(), "date_bin" | "date_trunc" | "kindling_date_bin" | "kindling_date_trunc")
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

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::time::Duration;

    use chrono::{DateTime, Utc};
    use datafusion::arrow::array::{AsArray, TimestampMicrosecondArray};

    use super::*;
    use crate::incremental::flow::NewRowDependency;
    use crate::incremental::flow::tests::plan;

    fn watermark() -> Watermark {
        Watermark { column: "placed".into(), delay: Duration::ZERO, idle: None }
    }

    /// A time such as `10:30:00` on one day, in microseconds.
    fn at(time: &str) -> i64 {
        format!("2024-03-05T{time}Z").parse::<DateTime<Utc>>().unwrap().timestamp_micros()
    }

    async fn window(key: &str, from: &str) -> Option<Window> {
        let flow = NewRowDependency::of(&plan(&format!("SELECT {key} AS bin, count(*) FROM {from} GROUP BY 1")).await)
            .unwrap();
        Window::of(flow.key_of("bin").unwrap(), flow.grouped.as_ref().unwrap(), &watermark())
    }

    async fn check_closed_before(key: &str, watermark: &str, expected: &str) {
        let window = window(key, "orders").await.unwrap();
        let closed_before = window.closed_before(&SessionContext::new(), Some(at(watermark))).unwrap();
        assert_eq!(closed_before, Some(at(expected)), "{key} at {watermark}");
    }

    #[tokio::test]
    async fn a_watermark_closes_the_windows_before_its_own() {
        check_closed_before("date_bin(INTERVAL '15 minutes', placed)", "10:44:59", "10:30:00").await;
        check_closed_before("date_bin(INTERVAL '15 minutes', placed)", "10:45:00", "10:45:00").await;
        check_closed_before(
            "date_bin(INTERVAL '1 hour', placed, TIMESTAMP '2000-01-01T00:20:00')",
            "10:10:00",
            "09:20:00",
        )
        .await;
        check_closed_before("date_trunc('day', placed)", "23:59:59", "00:00:00").await;

        let window = window("date_trunc('day', placed)", "orders").await.unwrap();
        assert_eq!(window.closed_before(&SessionContext::new(), None).unwrap(), None);
    }

    #[tokio::test]
    async fn only_a_bin_of_the_watermarks_column_is_a_window() {
        for (key, from, expected) in [
            ("date_trunc('hour', renamed)", "(SELECT placed AS renamed FROM orders) AS inner_rows", true),
            ("date_trunc('hour', placed)", "orders o JOIN customers c ON o.customer = c.customer", true),
            ("date_trunc('hour', joined)", "orders o JOIN customers c ON o.customer = c.customer", false),
            ("date_trunc('hour', placed)", "(SELECT paid AS placed FROM orders) AS inner_rows", false),
            ("date_trunc('hour', paid)", "orders", false),
            ("date_trunc('hour', placed + INTERVAL '1 day')", "orders", false),
            ("CAST(date_trunc('hour', placed) AS DATE)", "orders", false),
            ("date_bin(INTERVAL '1 hour', placed, paid)", "orders", false),
            ("placed", "orders", false),
        ] {
            assert_eq!(window(key, from).await.is_some(), expected, "{key} from {from}");
        }
    }

    #[tokio::test]
    async fn a_row_is_late_if_it_is_behind_the_watermark_or_has_no_time() {
        let times = TimestampMicrosecondArray::from(vec![Some(99), Some(100), Some(101), None]).with_timezone("UTC");
        let batch = RecordBatch::try_from_iter([("placed", Arc::new(times) as ArrayRef)]).unwrap();
        let rows = SessionContext::new().read_batch(batch).unwrap();
        for (stored, expected) in [(Some(100), [true, false, false, true]), (None, [false, false, false, true])] {
            let fails = guard(&rows, &watermark(), stored).unwrap().fails;
            assert!(is_lateness(&fails));
            let batches = rows.clone().select(vec![fails]).unwrap().collect().await.unwrap();
            assert_eq!(batches[0].column(0).as_boolean().iter().collect::<Vec<_>>(), expected.map(Some));
        }
    }
}
