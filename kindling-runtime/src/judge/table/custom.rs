//! Evaluates `custom`.

use futures::future::BoxFuture;
use kindling_base::error::Result;
use kindling_core::rules::Custom;

use super::{TableRule, TableRuleInput};
use crate::judge::verdict::Finding;

impl TableRule for Custom {
    fn judge<'a>(&'a self, input: &'a TableRuleInput<'a>) -> BoxFuture<'a, Result<Finding>> {
        Box::pin(async move {
            let outcome = input.runner.context.custom(&self.function, input.table.frame.clone()).await;
            Ok(input.finding(outcome.map_err(|error| input.check.in_rule(error))?.0))
        })
    }
}
