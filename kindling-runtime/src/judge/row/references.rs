//! Evaluates `references`.

use datafusion::prelude::{DataFrame, Expr, JoinType, ident};
use kindling_base::error::{ErrorKind, Result};
use kindling_base::exec::frames;
use kindling_base::types;
use kindling_core::rules::References;

use super::{RowRule, RowRuleInput, VerdictBuilder};

impl RowRule for References {
    fn fails(&self, input: &mut RowRuleInput<'_>) -> Result<Expr> {
        let other = input.referenced[0].clone();
        join_to_keys(input.builder, &self.column, other, &self.target)
            .map_err(|error| input.in_rule(error.in_entity(&self.entity)))
    }
}

/// Joins the rows to the distinct values of `target` in `other`. The result is true where a value finds no match.
fn join_to_keys(builder: &mut VerdictBuilder, column: &str, other: DataFrame, target: &str) -> Result<Expr> {
    let column_type = frames::type_of(&builder.frame, column)?;
    let target_type = frames::type_of(&other, target)?;
    if !column_type.is_null() && types::family(column_type) != types::family(target_type) {
        let column_type = types::type_name(column_type);
        let target_type = types::type_name(target_type);
        return Err(ErrorKind::Plan
            .error(format!("`{target}` is {target_type}, but `{column}` is {column_type}; give both the same type")));
    }
    let found = builder.new_hidden_name();
    let keys = frames::project(other, vec![ident(target).alias(&found)])?.distinct()?;
    builder.frame = builder.frame.clone().join_on(keys, JoinType::Left, [ident(column).eq(ident(&found))])?;
    Ok(ident(column).is_not_null().and(ident(found).is_null()))
}
