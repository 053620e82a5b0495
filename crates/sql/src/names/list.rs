//! The list of functions, and `show functions`.

use std::collections::BTreeSet;

use datafusion::common::{Result, plan_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder, col, lit};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{self, ShowStatementFilter};

use crate::dialect::DIALECT;

/// The functions that DataFusion's planner knows without their being registered.
const PLANNED: [(&str, &str); 3] = [("make_map", "scalar"), ("unnest", "table"), ("unnest_outer", "table")];

/// The name and kind of each function that SQL can call in `state`, sorted.
///
/// The kinds are `scalar`, `aggregate`, `window` and `table`. A name with several kinds is there once for each.
pub fn functions(state: &SessionState) -> Vec<(String, &'static str)> {
    let mut all = BTreeSet::new();
    all.extend(state.scalar_functions().keys().map(|name| (name.as_str(), "scalar")));
    all.extend(state.aggregate_functions().keys().map(|name| (name.as_str(), "aggregate")));
    all.extend(state.window_functions().keys().map(|name| (name.as_str(), "window")));
    all.extend(state.table_functions().keys().map(|name| (name.as_str(), "table")));
    // A function that the user has registered hides one of these.
    let macros = DIALECT.macros.iter().map(|function| (function.name(), "scalar"));
    let aggregates =
        DIALECT.aggregate_syntax.iter().flat_map(|aggregate| aggregate.names).map(|name| (*name, "aggregate"));
    let registered: BTreeSet<_> = all.iter().map(|(name, _)| *name).collect();
    all.extend(macros.chain(aggregates).filter(|(name, _)| !registered.contains(name)));
    all.extend(syntax_names());
    all.into_iter().filter(|(name, _)| !name.starts_with("kindling_")).map(|(name, kind)| (name.into(), kind)).collect()
}

/// The name and kind of each function that is neither registered, nor a macro, nor an aggregate.
pub(super) fn syntax_names<'a>() -> impl Iterator<Item = (&'a str, &'static str)> {
    DIALECT.syntax_names.iter().copied().chain(PLANNED).map(|(name, kind)| (name as &str, kind))
}

/// The plan of `statement`, if that is `show functions`.
pub(crate) fn plan_show_functions(state: &SessionState, statement: &Statement) -> Option<Result<LogicalPlan>> {
    let Statement::Statement(statement) = statement else { return None };
    let ast::Statement::ShowFunctions { filter } = &**statement else { return None };
    Some(match filter {
        None => plan_listing(state, "%"),
        Some(
            ShowStatementFilter::Like(pattern)
            | ShowStatementFilter::ILike(pattern)
            | ShowStatementFilter::NoKeyword(pattern),
        ) => plan_listing(state, pattern),
        Some(ShowStatementFilter::Where(_)) => {
            plan_err!("`show functions` takes no WHERE; write `show functions like 'json%'`")
        }
    })
}

fn plan_listing(state: &SessionState, pattern: &str) -> Result<LogicalPlan> {
    let rows = functions(state).into_iter().map(|(name, kind)| vec![lit(name), lit(kind)]);
    LogicalPlanBuilder::values(rows.collect())?
        .project([col("column1").alias("name"), col("column2").alias("kind")])?
        .filter(col("name").ilike(lit(pattern)))?
        .sort_by([col("name"), col("kind")])?
        .build()
}

#[cfg(test)]
mod tests {
    use crate::testing::{check_error, check_query};

    #[test]
    fn functions_are_shown_with_their_kinds() {
        check_query("show functions like 'div0%'", "div0,scalar | div0null,scalar");
        check_query("show functions like 'MAX%'", "max,aggregate | max_by,aggregate");
        check_query("show functions like 'first_value'", "first_value,aggregate | first_value,window");
        check_query("show functions like 'range'", "range,scalar | range,table");
        check_query("show functions like 'kindling%'", "");
        check_error("show functions where true", "takes no WHERE");
    }
}
