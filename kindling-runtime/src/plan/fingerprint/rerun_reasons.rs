//! What can make a pipe give other rows although its plan and its inputs are the same.

use std::collections::BTreeMap;

use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::execution::FunctionRegistry;
use datafusion::logical_expr::Volatility;
use datafusion::prelude::Expr;
use kindling_base::Locked;
use kindling_base::exec::Kernel;
use kindling_base::exec::feed::FeedTable;
use kindling_core::rules::Rule;
use kindling_core::validation::Validation;

use crate::engine::function::{FunctionDefinition, definition_of};
use crate::judge::RuleContext;
use crate::plan::reader::Reader;
use crate::read::Contents;

/// The reasons, found in a pipe's plan and rules, why an equal fingerprint may not mean equal rows.
#[derive(Default)]
pub(super) struct RerunReasons {
    /// The plan reads data that is no entity's.
    pub(super) reads_outside_data: bool,
    /// The plan asks for the time, or for a random value.
    pub(super) is_volatile: bool,
    /// The pipe calls the user's code, which shows in no plan.
    pub(super) calls_user_code: bool,
    /// Each `#[function]` that it calls, by its name.
    pub(super) functions: BTreeMap<&'static str, &'static FunctionDefinition>,
}

impl RerunReasons {
    pub(super) fn note_scan(&mut self, reader: &Reader, provider: &dyn TableProvider) {
        self.reads_outside_data |= !reads_only_entities(reader, provider);
    }

    /// An output's rules are not in the plan yet, so the words of their SQL are looked up as functions.
    pub(super) fn note_validation(&mut self, reader: &Reader, validation: &Validation) {
        for rule in &validation.rules {
            self.calls_user_code |= rule.custom().or(rule.predicate()).is_some();
            if let Some(Ok(expr)) = rule.predicate().map(|function| reader.predicate(function)) {
                self.note_expression(&expr);
            }
        }
        for sql in validation.rules.iter().filter_map(Rule::sql).chain(validation.when.as_deref()) {
            let sql = sql.to_lowercase();
            let words = sql.split(|c: char| !c.is_alphanumeric() && c != '_');
            for word in words {
                let call = reader.scope.session.udf(word).ok().map(|function| function.call(Vec::new()));
                call.or_else(|| kindling_sql::expand_without_arguments(word))
                    .iter()
                    .for_each(|call| self.note_expression(call));
            }
        }
    }

    pub(super) fn note_expression(&mut self, expr: &Expr) {
        let _ = expr.apply(|expr| {
            let name = match expr {
                Expr::ScalarFunction(call) if !call.func.inner().is::<Kernel>() => {
                    if let Some(function) = definition_of(&call.func) {
                        self.functions.insert(function.name, function);
                        self.calls_user_code = true;
                    }
                    self.is_volatile |= call.func.signature().volatility != Volatility::Immutable;
                    call.name()
                }
                Expr::AggregateFunction(call) => call.func.name(),
                Expr::WindowFunction(call) => call.fun.name(),
                _ => return Ok(TreeNodeRecursion::Continue),
            };
            self.calls_user_code |= !kindling_sql::is_built_in(name);
            Ok(TreeNodeRecursion::Continue)
        });
    }
}

/// Whether a scan reads an entity, or nothing but its arguments.
fn reads_only_entities(reader: &Reader, provider: &dyn TableProvider) -> bool {
    use datafusion::functions_table::generate_series::GenerateSeriesTable;
    let needs_delta_rs = |contents: &Contents| matches!(contents, Contents::Table(table) if table.files().iter().any(|file| table.needs_snapshot(file)));
    provider.is::<FeedTable>()
        || kindling_databases::is_table(provider)
        || provider.is::<crate::delta::scan::FileList>()
        || provider.is::<GenerateSeriesTable>()
        || provider.is::<datafusion::datasource::cte_worktable::CteWorkTable>()
        || (provider.is::<deltalake::delta_datafusion::DeltaScanNext>()
            && reader.opened.locked().values().any(needs_delta_rs))
}
