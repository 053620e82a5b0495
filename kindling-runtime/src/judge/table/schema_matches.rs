//! Evaluates `schema_matches`.

use datafusion::arrow::datatypes::Fields;
use futures::future::BoxFuture;
use kindling_base::error::Result;
use kindling_base::types;
use kindling_core::rules::SchemaMatches;

use super::{TableRule, TableRuleInput};
use crate::judge::verdict::Finding;

impl TableRule for SchemaMatches {
    fn judge<'a>(&'a self, input: &'a TableRuleInput<'a>) -> BoxFuture<'a, Result<Finding>> {
        Box::pin(async move {
            Ok(match input.runner.context.columns(&self.entity).await? {
                Some(expected) => input.finding(differences(input.table.frame.schema().fields(), &expected)),
                None => input.check.skipped_for(&self.entity),
            })
        })
    }
}

/// Lists the `expected` columns that are missing or have another type. Those that start with `_` are not compared.
fn differences(found: &Fields, expected: &Fields) -> Option<String> {
    let differences = expected.iter().filter(|field| !field.name().starts_with('_')).filter_map(|field| {
        let name = field.name();
        let wanted = types::type_name(field.data_type());
        match found.find(name).map(|(_, found)| types::type_name(found.data_type())) {
            None => Some(format!("`{name}` is missing")),
            Some(found) => (found != wanted).then(|| format!("`{name}` is {found}, not {wanted}")),
        }
    });
    Some(differences.collect::<Vec<_>>().join(", ")).filter(|differences| !differences.is_empty())
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::datatypes::{DataType, Field};

    use super::*;

    fn fields(columns: &[(&str, DataType)]) -> Fields {
        columns.iter().map(|(name, ty)| Field::new(*name, ty.clone(), true)).collect()
    }

    #[test]
    fn only_the_expected_columns_are_compared() {
        let expected = fields(&[("a", DataType::Int64), ("b", DataType::Int64), ("_c", DataType::Int64)]);
        let wider = fields(&[("b", DataType::Int64), ("a", DataType::Int64), ("d", DataType::Boolean)]);
        assert_eq!(differences(&wider, &expected), None);
        assert_eq!(
            differences(&fields(&[("b", DataType::Int32)]), &expected).unwrap(),
            "`a` is missing, `b` is i32, not i64"
        );
    }
}
