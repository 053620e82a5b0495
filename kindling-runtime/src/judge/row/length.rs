//! Evaluates `length`.

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::prelude::{Expr, char_length, lit};
use kindling_base::error::Result;
use kindling_base::exec::kernel;
use kindling_base::types;
use kindling_core::rules::Length;
use kindling_core::schema::Family;

use super::{RowRule, RowRuleInput, any};
use crate::judge::constraint::SqlColumn;
use crate::judge::kernels;

impl RowRule for Length {
    fn fails(&self, input: &mut RowRuleInput<'_>) -> Result<Expr> {
        input.judge_column(&self.column, false, |column| {
            let length = if types::family(column.ty) == Some(Family::Text) {
                char_length(column.expr)
            } else {
                kernel("length".into(), DataType::Int64, vec![column.expr], kernels::Length)
            };
            let limit = |limit: u64| lit(i64::try_from(limit).unwrap_or(i64::MAX));
            Ok(any([self.min.map(|min| length.clone().lt(limit(min))), self.max.map(|max| length.gt(limit(max)))]))
        })
    }

    fn constraint(&self, schema: &Schema) -> Option<String> {
        let column = SqlColumn::new(&self.column, schema);
        let length = match types::family(column.ty) {
            Some(Family::List) => "cardinality",
            Some(Family::Binary) => "octet_length",
            Some(Family::Text | Family::Bool | Family::Number | Family::Date | Family::Timestamp | Family::Record)
            | None => "char_length",
        };
        Some(column.is_null_or([
            self.min.map(|min| format!("{length}({column}) >= {min}")),
            self.max.map(|max| format!("{length}({column}) <= {max}")),
        ]))
    }
}
