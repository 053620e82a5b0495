//! Evaluates `one_of`.

use datafusion::arrow::datatypes::Schema;
use datafusion::prelude::Expr;
use kindling_base::error::Result;
use kindling_core::rules::OneOf;

use super::{RowRule, RowRuleInput};
use crate::judge::constraint::SqlColumn;

impl RowRule for OneOf {
    fn fails(&self, input: &mut RowRuleInput<'_>) -> Result<Expr> {
        input.judge_column(&self.column, false, |column| {
            let values = self.values.iter().map(|value| column.literal(value)).collect::<Result<_>>()?;
            Ok(column.comparable()?.in_list(values, true))
        })
    }

    fn constraint(&self, schema: &Schema) -> Option<String> {
        let column = SqlColumn::new(&self.column, schema);
        let values: Vec<_> = self.values.iter().map(|value| column.literal(value)).collect();
        Some(column.is_null_or([Some(format!("{column} IN ({})", values.join(", ")))]))
    }
}
