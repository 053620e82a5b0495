//! Evaluates `expect`.

use datafusion::arrow::datatypes::Schema;
use datafusion::prelude::Expr;
use kindling_base::error::Result;
use kindling_core::rules::Expect;

use super::{RowRule, RowRuleInput};
use crate::engine::sql;

impl RowRule for Expect {
    fn fails(&self, input: &mut RowRuleInput<'_>) -> Result<Expr> {
        input.judge_condition(sql::expression(&input.builder.frame, &self.sql)?)
    }

    fn can_raise_error(&self) -> bool {
        true
    }

    fn constraint(&self, _: &Schema) -> Option<String> {
        Some(self.sql.clone())
    }
}
