//! Evaluates `not_null`.

use datafusion::arrow::datatypes::Schema;
use datafusion::prelude::Expr;
use kindling_base::error::Result;
use kindling_core::rules::NotNull;

use super::{RowRule, RowRuleInput};
use crate::judge::constraint::SqlColumn;

impl RowRule for NotNull {
    fn fails(&self, input: &mut RowRuleInput<'_>) -> Result<Expr> {
        input.judge_column(&self.column, true, |column| Ok(column.expr.is_null()))
    }

    fn constraint(&self, schema: &Schema) -> Option<String> {
        Some(format!("{} IS NOT NULL", SqlColumn::new(&self.column, schema)))
    }
}
