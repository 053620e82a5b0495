//! Evaluates `rule`.

use datafusion::prelude::Expr;
use kindling_base::error::Result;
use kindling_core::rules::Predicate;

use super::{RowRule, RowRuleInput};

impl RowRule for Predicate {
    fn fails(&self, input: &mut RowRuleInput<'_>) -> Result<Expr> {
        input.judge_condition(input.context.predicate(&self.function)?)
    }

    fn can_raise_error(&self) -> bool {
        true
    }
}
