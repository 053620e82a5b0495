//! Evaluates `range`.

use datafusion::arrow::datatypes::Schema;
use datafusion::prelude::{Expr, isnan};
use kindling_base::error::Result;
use kindling_core::rules::Range;
use kindling_core::rules::row::range::Bound;

use super::{RowRule, RowRuleInput, any};
use crate::judge::constraint::SqlColumn;

impl RowRule for Range {
    fn fails(&self, input: &mut RowRuleInput<'_>) -> Result<Expr> {
        input.judge_column(&self.column, false, |column| {
            let value = column.comparable()?;
            let beyond = |bound: &Bound, inclusive: Comparison, strict: Comparison| {
                let compare = if bound.strict { strict } else { inclusive };
                column.literal(&bound.value).map(|limit| compare(value.clone(), limit))
            };
            let below = self.lower.as_ref().map(|bound| beyond(bound, Expr::lt, Expr::lt_eq)).transpose()?;
            let above = self.upper.as_ref().map(|bound| beyond(bound, Expr::gt, Expr::gt_eq)).transpose()?;
            Ok(any([below, above, column.ty.is_floating().then(|| isnan(column.expr.clone()))]))
        })
    }

    fn constraint(&self, schema: &Schema) -> Option<String> {
        let column = SqlColumn::new(&self.column, schema);
        let within = |bound: &Bound, operator: &str| {
            format!("{column} {operator}{} {}", if bound.strict { "" } else { "=" }, column.literal(&bound.value))
        };
        Some(column.is_null_or([
            self.lower.as_ref().map(|bound| within(bound, ">")),
            self.upper.as_ref().map(|bound| within(bound, "<")),
            column.ty.is_floating().then(|| format!("NOT isnan({column})")),
        ]))
    }
}

type Comparison = fn(Expr, Expr) -> Expr;
