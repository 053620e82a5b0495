//! Evaluates `max_rows`.

use futures::future::BoxFuture;
use kindling_base::error::Result;
use kindling_core::rules::MaxRows;
use kindling_core::words::{counted, thousands};

use super::{TableRule, TableRuleInput};
use crate::judge::verdict::Finding;

impl TableRule for MaxRows {
    fn judge<'a>(&'a self, input: &'a TableRuleInput<'a>) -> BoxFuture<'a, Result<Finding>> {
        Box::pin(async move {
            let rows = input.table.rows().await?;
            let problem = || format!("it has {}, more than {}", counted(rows, "row"), thousands(self.rows));
            Ok(input.check.finding(rows, (rows > self.rows).then(problem)))
        })
    }
}
