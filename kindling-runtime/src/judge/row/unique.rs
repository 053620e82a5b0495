//! Evaluates `unique`.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{ExprSchema, ScalarValue};
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{WindowFrame, WindowFrameBound, WindowFrameUnits};
use datafusion::prelude::{Column, DataFrame, Expr, ExprFunctionExt, ident, lit, not, try_cast};
use kindling_base::error::Result;
use kindling_base::exec::frames;
use kindling_base::types;
use kindling_core::rules::Unique;

use super::{RowRule, RowRuleInput};
use crate::engine::sql;

impl RowRule for Unique {
    fn fails(&self, input: &mut RowRuleInput<'_>) -> Result<Expr> {
        // This sorts by the key and looks at each row's neighbours, since a sort can spill and a join cannot.
        let key = &self.columns;
        let judged = input.builder.new_hidden_name();
        let is_stored = input.builder.new_hidden_name();
        let neighbours = input.builder.new_hidden_name();
        let complete = key.iter().map(|column| ident(column).is_not_null());
        let in_scope = complete.chain(input.scope.cloned().map(Expr::is_true)).reduce(Expr::and).unwrap_or(lit(true));
        let mut rows = frames::with_columns(
            input.builder.frame.clone(),
            vec![(judged.clone(), in_scope), (is_stored.clone(), lit(false))],
        )?;
        if let Some(stored) = input.stored.filter(|stored| key.iter().all(|column| frames::has(stored, column))) {
            let mut stored = types::arrange(stored.clone(), input.builder.frame.schema().fields())?;
            if let Some(when) = input.when {
                stored = stored.clone().filter(sql::expression(&stored, when)?)?;
            }
            let flags = [lit(true).alias(&judged), lit(true).alias(&is_stored)];
            let stored = frames::project(stored, frames::idents(key).into_iter().chain(flags).collect())?;
            let names: Vec<_> =
                rows.schema().fields().iter().map(|field| ident(field.name()).alias(field.name())).collect();
            let fields = rows.schema().fields().clone();
            rows = frames::project(rows, names)?.union(types::arrange(stored, &fields)?)?;
        }
        let one = || ScalarValue::UInt64(Some(1));
        let count = Expr::from(WindowFunction::new(count_udaf(), vec![lit(1)]))
            .partition_by(frames::idents(key).into_iter().chain([ident(&judged)]).collect())
            .window_frame(WindowFrame::new_bounds(
                WindowFrameUnits::Rows,
                WindowFrameBound::Preceding(one()),
                WindowFrameBound::Following(one()),
            ))
            .build()?;
        // Sorted views of text keep every buffer alive that they point into, and so cannot be spilled.
        let typed = rows.schema().clone();
        let retyped = |rows: DataFrame, text: DataType| {
            let column = |column: Column| match typed.field_from_column(&column) {
                Ok(field) if *field.data_type() == types::TEXT => {
                    try_cast(Expr::Column(column.clone()), text.clone()).alias_qualified(column.relation, column.name)
                }
                _ => Expr::Column(column),
            };
            let exprs = rows.schema().columns().into_iter().map(column).collect();
            frames::project(rows, exprs)
        };
        let counted = retyped(rows, DataType::LargeUtf8)?.window(vec![count.alias(&neighbours)])?;
        input.builder.frame = retyped(counted.filter(not(ident(is_stored)))?, types::TEXT)?;
        Ok(ident(judged).and(ident(neighbours).gt(lit(1_i64))))
    }
}
