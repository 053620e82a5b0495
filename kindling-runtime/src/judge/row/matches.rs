//! Evaluates `matches`.

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::prelude::Expr;
use kindling_base::error::Result;
use kindling_base::exec::kernel;
use kindling_core::rules::Matches;

use super::{RowRule, RowRuleInput};
use crate::judge::constraint::{SqlColumn, string_literal};
use crate::judge::kernels;

impl RowRule for Matches {
    fn fails(&self, input: &mut RowRuleInput<'_>) -> Result<Expr> {
        input.judge_column(&self.column, false, |column| {
            let mismatches = kernels::Mismatches::new(&self.pattern)?;
            Ok(kernel(format!("mismatches_{}", self.pattern), DataType::Boolean, vec![column.expr], mismatches))
        })
    }

    fn constraint(&self, schema: &Schema) -> Option<String> {
        let column = SqlColumn::new(&self.column, schema);
        Some(column.is_null_or([Some(format!("regexp_like({column}, {})", string_literal(&self.pattern)))]))
    }
}
