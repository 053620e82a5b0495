//! The pass over a query's calls that needs to know the session's functions.

use std::ops::ControlFlow;

use datafusion::common::{DataFusionError, Result};
use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::ast::{self, VisitMut};

use super::unknown;
use crate::define::syntax::lookup_name;
use crate::dialect::{DIALECT, is_built_in};

/// Rewrites the aggregates that stand for other syntax, unless the user has a function of that name. `state` has the macros.
///
/// Returns the error for the first unknown function, to be given in place of the planner's if planning fails.
pub(crate) fn rewrite_calls(state: &SessionState, syntax: &mut impl VisitMut) -> Result<Option<DataFusionError>> {
    let mut first_unknown = None;
    let visited = ast::visit_expressions_mut(syntax, |expr| {
        // Without parentheses, a name such as `user` may be a column.
        let ast::Expr::Function(function @ ast::Function { args: ast::FunctionArguments::List(_), .. }) = &*expr else {
            return ControlFlow::Continue(());
        };
        let name = lookup_name(&function.name);
        let is_registered = state.scalar_functions().contains_key(&name)
            || state.aggregate_functions().contains_key(&name)
            || state.window_functions().contains_key(&name);
        match DIALECT.aggregate_syntax.iter().find(|aggregate| aggregate.names.contains(&name.as_str())) {
            Some(_) if is_registered && !is_built_in(&name) => {}
            Some(aggregate) => match aggregate.expand(&name, function) {
                Ok(Some(expanded)) => *expr = expanded,
                Ok(None) => {}
                Err(error) => return ControlFlow::Break(error),
            },
            None if first_unknown.is_none() => {
                first_unknown = unknown::check(state, &name, function.over.is_some()).err()
            }
            None => {}
        }
        ControlFlow::Continue(())
    });
    visited.break_value().map_or(Ok(first_unknown), Err)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use datafusion::arrow::datatypes::DataType;
    use datafusion::execution::{FunctionRegistry, SessionStateBuilder};
    use datafusion::logical_expr::{Volatility, create_udf};

    #[test]
    fn a_function_of_the_user_wins_and_is_listed() {
        let mut state = crate::install(SessionStateBuilder::new().with_default_features()).build();
        let mode = create_udf(
            "mode",
            vec![DataType::Int64],
            DataType::Int64,
            Volatility::Immutable,
            Arc::new(|values| Ok(values[0].clone())),
        );
        state.register_udf(Arc::new(mode)).unwrap();
        let plan = crate::plan(&state, crate::parse("select mode(1)").unwrap()).unwrap();
        assert_eq!(plan.to_string().lines().next(), Some("Projection: mode(Int64(1))"));
        let listed: Vec<_> = crate::functions(&state).into_iter().filter(|(name, _)| name == "mode").collect();
        assert_eq!(listed, [("mode".to_owned(), "scalar")]);
    }
}
