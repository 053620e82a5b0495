//! The fields of records. One can follow an index, as in `items[1].sku`, and that of a null record is null.
//!
//! Arrow lets any value lie under a null record, and the Parquet reader leaves values there if the field is required.
//! DataFusion's `get_field` and `unnest` would give them out.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, StructArray};
use datafusion::arrow::compute::{is_null, nullif};
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder};
use datafusion::sql::sqlparser::ast::{self, AccessExpr};

use crate::define::Kernel;
use crate::define::steps::{columns, named_like};
use crate::define::syntax::normalized;
use crate::dialect::Dialect;

const CLEAR_NULL_RECORDS: Kernel = Kernel {
    name: "kindling_clear_null_records",
    returns: |types| with_optional_fields(&types[0]),
    compute: |arguments| clear(&arguments.array(0)?),
};

pub(super) fn register(dialect: &mut Dialect) {
    dialect.functions.push(CLEAR_NULL_RECORDS.function());
    dialect.expression_syntax.push(quote_fields_after_index);
    dialect.expr_rewrites.push(clear_before_get_field);
    dialect.plan_rewrites.push(clear_before_unnest);
}

/// After an index, DataFusion takes a field only as text.
fn quote_fields_after_index(expr: &mut ast::Expr) -> Result<()> {
    let ast::Expr::CompoundFieldAccess { access_chain, .. } = expr else { return Ok(()) };
    for access in access_chain.iter_mut().skip_while(|access| matches!(access, AccessExpr::Dot(_))) {
        if let AccessExpr::Dot(ast::Expr::Identifier(field)) = access {
            *access = AccessExpr::Dot(ast::Expr::value(ast::Value::SingleQuotedString(normalized(field))));
        }
    }
    Ok(())
}

/// Whether `record` may have values under its nulls.
fn needs_clearing(record: &Expr, schema: &DFSchema) -> Result<bool> {
    Ok(match record {
        Expr::Alias(alias) => needs_clearing(&alias.expr, schema)?,
        Expr::ScalarFunction(call) if [CLEAR_NULL_RECORDS.name, "named_struct", "struct"].contains(&call.name()) => {
            false
        }
        _ => matches!(record.get_type(schema)?, DataType::Struct(_)),
    })
}

fn clear_before_get_field(expr: &Expr, schema: &DFSchema) -> Result<Option<Expr>> {
    let Expr::ScalarFunction(call) = expr else { return Ok(None) };
    if call.name() != "get_field" || !call.args.first().map_or(Ok(false), |record| needs_clearing(record, schema))? {
        return Ok(None);
    }
    let mut call = call.clone();
    call.args[0] = CLEAR_NULL_RECORDS.call(vec![call.args[0].clone()]);
    Ok(Some(Expr::ScalarFunction(call)))
}

fn clear_before_unnest(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let LogicalPlan::Unnest(unnest) = plan else { return Ok(None) };
    let mut values = columns(&unnest.input);
    let mut is_changed = false;
    for &at in &unnest.struct_type_columns {
        if let LogicalPlan::Projection(input) = &*unnest.input
            && !needs_clearing(&input.expr[at], input.input.schema())?
        {
            continue;
        }
        values[at] = CLEAR_NULL_RECORDS.call(vec![values[at].clone()]);
        is_changed = true;
    }
    if !is_changed {
        return Ok(None);
    }
    let input = LogicalPlanBuilder::from(unnest.input.clone()).project(named_like(values, &unnest.input))?;
    input.unnest_columns_with_options(unnest.exec_columns.clone(), unnest.options.clone())?.build().map(Some)
}

fn with_optional_fields(ty: &DataType) -> DataType {
    let DataType::Struct(fields) = ty else { return ty.clone() };
    let optional =
        |field: &Field| field.clone().with_nullable(true).with_data_type(with_optional_fields(field.data_type()));
    DataType::Struct(fields.iter().map(|field| optional(field)).collect())
}

fn clear(values: &ArrayRef) -> Result<ArrayRef> {
    let (Some(records), DataType::Struct(fields)) = (values.as_struct_opt(), with_optional_fields(values.data_type()))
    else {
        return Ok(values.clone());
    };
    let nulls = is_null(records)?;
    let columns = records.columns().iter().map(|column| match records.null_count() {
        _ if column.data_type().is_null() => Ok(column.clone()),
        0 => clear(column),
        _ => clear(&nullif(column, &nulls)?),
    });
    let columns = columns.collect::<Result<_>>()?;
    Ok(Arc::new(StructArray::try_new_with_length(fields, columns, records.nulls().cloned(), records.len())?))
}

#[cfg(test)]
mod tests {
    use crate::testing::check_query;

    #[test]
    fn a_field_can_follow_an_index() {
        check_query("select l[1].a, o.l[1].B.c, l[2].a from (select [{a: i, b: {c: j}}] as l from t) o", "7,3,null");
    }

    #[test]
    fn nothing_shows_from_under_a_null_record() {
        // Arrow's `nullif` marks a record as null, and leaves its fields as they were.
        let records = "(select nullif(r, {a: 7, b: {c: 7}}) as r from (select {a: i, b: {c: i}} as r from t))";
        check_query(&format!("select r['a'], r['b']['c'], r.a is null from {records}"), "null,null,true");
        check_query(&format!("select unnest(r) from {records}"), "null,null");
        check_query("select r['a'], r['b']['c'] from (select {a: i, b: {c: j}} as r from t)", "7,3");
    }
}
