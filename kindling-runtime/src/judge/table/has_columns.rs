//! Evaluates `has_columns`.

use futures::future::BoxFuture;
use kindling_base::error::Result;
use kindling_core::rules::HasColumns;
use kindling_core::words::quoted;

use super::{TableRule, TableRuleInput};
use crate::judge::verdict::Finding;

impl TableRule for HasColumns {
    fn judge<'a>(&'a self, input: &'a TableRuleInput<'a>) -> BoxFuture<'a, Result<Finding>> {
        Box::pin(async move {
            let fields = input.table.frame.schema().fields();
            let lacking: Vec<_> = self.columns.iter().filter(|column| fields.find(column).is_none()).collect();
            Ok(input.finding((!lacking.is_empty()).then(|| format!("it lacks {}", quoted(lacking)))))
        })
    }
}
