//! The parsed call of an aggregate, in a form that is easy to rewrite.

use std::ops::RangeInclusive;

use datafusion::common::{Result, plan_err};
use datafusion::sql::sqlparser::ast;

use crate::define::syntax;

/// An aggregate that stands for other syntax.
#[derive(Clone)]
pub(crate) struct AggregateSyntax {
    pub(crate) names: &'static [&'static str],
    pub(super) arguments: RangeInclusive<usize>,
    pub(super) rewrite: fn(AggregateCall) -> Result<ast::Expr>,
}

impl AggregateSyntax {
    /// What `function` stands for. It is `None` if an argument is named or is `*`, which is left to the planner.
    pub(crate) fn expand(&self, name: &str, function: &ast::Function) -> Result<Option<ast::Expr>> {
        let ast::FunctionArguments::List(list) = &function.args else { return Ok(None) };
        let arguments = list.args.iter().map(|argument| match argument {
            ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(value)) => Some(value.clone()),
            _ => None,
        });
        let Some(arguments) = arguments.collect::<Option<Vec<_>>>() else { return Ok(None) };
        if !self.arguments.contains(&arguments.len()) {
            let expected = match (*self.arguments.start(), *self.arguments.end()) {
                (fewest, most) if fewest == most => fewest.to_string(),
                (fewest, most) => format!("{fewest} to {most}"),
            };
            return plan_err!("`{name}` was given {} arguments, and takes {expected}", arguments.len());
        }
        (self.rewrite)(AggregateCall { name: name.into(), arguments, list: list.clone(), function: function.clone() })
            .map(Some)
    }
}

/// One use of an aggregate.
pub(super) struct AggregateCall {
    /// The name that the query used.
    pub(super) name: String,
    pub(super) arguments: Vec<ast::Expr>,
    /// Its `DISTINCT` and the clauses after its arguments.
    pub(super) list: ast::FunctionArgumentList,
    /// Its `WITHIN GROUP`, `FILTER` and `OVER`.
    pub(super) function: ast::Function,
}

impl AggregateCall {
    /// The call as one of the function `name`.
    pub(super) fn named(self, name: &str) -> ast::Expr {
        let list = ast::FunctionArgumentList { args: syntax::unnamed(self.arguments), ..self.list };
        let name = ast::Ident::new(name).into();
        ast::Expr::Function(ast::Function { name, args: ast::FunctionArguments::List(list), ..self.function })
    }

    pub(super) fn unchanged(self) -> ast::Expr {
        let list = ast::FunctionArgumentList { args: syntax::unnamed(self.arguments), ..self.list };
        ast::Expr::Function(ast::Function { args: ast::FunctionArguments::List(list), ..self.function })
    }

    pub(super) fn is_distinct(&self) -> bool {
        self.list.duplicate_treatment == Some(ast::DuplicateTreatment::Distinct)
    }

    /// Whether it is a window whose start moves. Only some of DataFusion's aggregates can forget rows.
    pub(super) fn is_sliding(&self) -> bool {
        let Some(ast::WindowType::WindowSpec(window)) = &self.function.over else { return false };
        window.window_frame.as_ref().is_some_and(|frame| frame.start_bound != ast::WindowFrameBound::Preceding(None))
    }

    /// Leaves out the rows where the argument at `at` is null.
    pub(super) fn skip_nulls(&mut self, at: usize) {
        let test = ast::Expr::IsNotNull(Box::new(self.arguments[at].clone()));
        self.function.filter = Some(Box::new(match self.function.filter.take() {
            Some(filter) => syntax::binary(*filter, ast::BinaryOperator::And, test),
            None => test,
        }));
    }

    /// Removes its order, whether that is in `WITHIN GROUP` or after the arguments.
    pub(super) fn take_order(&mut self) -> Vec<ast::OrderByExpr> {
        let mut order = std::mem::take(&mut self.function.within_group);
        self.list.clauses.retain_mut(|clause| match clause {
            ast::FunctionArgumentClause::OrderBy(keys) => {
                order.append(keys);
                false
            }
            _ => true,
        });
        order
    }

    /// Has the rows aggregated in `order`.
    pub(super) fn set_order(&mut self, order: Vec<ast::OrderByExpr>) -> Result<()> {
        match &mut self.function.over {
            _ if order.is_empty() => {}
            None => self.list.clauses.push(ast::FunctionArgumentClause::OrderBy(order)),
            // DataFusion has no ordered aggregate as a window. An ordered frame of the whole partition is the same.
            Some(ast::WindowType::WindowSpec(window))
                if window.order_by.is_empty() && window.window_frame.is_none() && window.window_name.is_none() =>
            {
                window.order_by = order;
                window.window_frame = Some(ast::WindowFrame {
                    units: ast::WindowFrameUnits::Rows,
                    start_bound: ast::WindowFrameBound::Preceding(None),
                    end_bound: Some(ast::WindowFrameBound::Following(None)),
                });
            }
            Some(_) => {
                return plan_err!(
                    "`{}` has an order of its own, so its window must be `over (partition by ...)` alone",
                    self.name
                );
            }
        }
        Ok(())
    }
}
