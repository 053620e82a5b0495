//! Tells whether a pipe would do what its last commit did.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{LogicalPlan, Volatility};
use datafusion::prelude::{DataFrame, Expr, lit};
use kindling_core::pipe::{Pipe, Write};
use kindling_core::rule::Rule;
use kindling_core::validation::{OnFail, Validation};
use twox_hash::XxHash3_128;

use super::cache::CachedView;
use super::reader::Reader;
use crate::commit::manifest::Fingerprint;
use crate::commit::{Meddling, Output};
use crate::engine::Kernel;
use crate::engine::feed::FeedTable;
use crate::error::Result;
use crate::intercept::context::ParamsRead;
use crate::project::OnFailure;
use crate::source::Contents;
use crate::{Locked, incremental, types};

/// The program's size and time, which any build changes.
static BUILD: LazyLock<String> = LazyLock::new(|| {
    let program = std::env::current_exe().and_then(|path| path.metadata());
    let built = program.ok().and_then(|program| {
        Some((program.len(), program.modified().ok()?.duration_since(std::time::UNIX_EPOCH).ok()?))
    });
    built.map_or_else(|| uuid::Uuid::new_v4().to_string(), |(size, time)| format!("{size}-{}", time.as_nanos()))
});

static BUILT_IN_FUNCTIONS: LazyLock<BTreeSet<String>> = LazyLock::new(|| {
    let state = datafusion::prelude::SessionContext::new().state();
    state
        .scalar_functions()
        .keys()
        .chain(state.aggregate_functions().keys())
        .chain(state.window_functions().keys())
        .cloned()
        .collect()
});

/// A fingerprint, and the reasons why an equal one may not mean an equal result.
pub(super) struct Print {
    pub(super) fingerprint: Fingerprint,
    doubts: Doubts,
}

#[derive(Default)]
struct Doubts {
    /// The plan reads data that is no entity's.
    outside_data: bool,
    /// It asks for the time, or for chance.
    volatile: bool,
    /// It calls the user's code, which shows in no plan.
    own_code: bool,
}

impl Reader {
    /// The fingerprint of `pipe`, whose plan is `result`.
    pub(super) async fn print(&self, pipe: &Pipe, result: &DataFrame) -> Result<Print> {
        let (mut code, mut doubts, mut inputs) = (XxHash3_128::new(), Doubts::default(), BTreeMap::new());
        self.digest_plan(result.logical_plan(), &mut code, &mut doubts)?;
        let (graph, mut pipes) = (&self.run.project.graph, vec![pipe]);
        let (mut reads_any_param, mut can_fail) = (false, false);
        while let Some(pipe) = pipes.pop() {
            let needs = graph
                .needs(pipe)
                .into_iter()
                .filter(|id| !pipe.after.contains(id) || pipe.inputs.iter().any(|input| input.entity == **id));
            let mut validations: Vec<&Validation> = pipe.validations.iter().map(|(_, validation)| validation).collect();
            code.write(format!("{:?} {:?} {:?}", pipe.write, pipe.validations, pipe.builtins).as_bytes());
            for entity in needs.chain([&pipe.output]).map(|id| self.entity(id)) {
                let (is_output, source) = (entity.id == pipe.output, entity.source());
                if is_output || source.is_some() {
                    validations.extend(entity.flow_validations());
                    let reading = source.map(|source| (source.format, source.on_malformed, &source.options));
                    let keys =
                        (&entity.merge_columns, &entity.partition_columns, &entity.sequence_by, &entity.properties);
                    code.write(
                        format!("{:?} {keys:?} {reading:?} {:?}", entity.columns, entity.validations).as_bytes(),
                    );
                }
                match graph.producer(&entity.id) {
                    _ if is_output => {}
                    Some(view) if !entity.is_table() => pipes.push(view),
                    _ => _ = inputs.insert(entity.id.to_string(), self.contents(entity).await?.state()),
                }
            }
            for validation in validations {
                can_fail |= validation.on_fail == OnFail::Fail;
                for rule in &validation.rules {
                    reads_any_param |= matches!(rule, Rule::Custom { .. });
                    doubts.own_code |= matches!(rule, Rule::Custom { .. } | Rule::Predicate { .. });
                    self.doubt_rule(rule, &mut doubts);
                }
                validation.when.iter().for_each(|sql| self.doubt_sql(sql, &mut doubts));
            }
            doubts.own_code |= self.run.project.links[&pipe.id].iter().any(|link| link.custom);
        }
        let mut asked = self.scope.params_read.locked().clone();
        // What only the rules go by is no reason to append the same rows again.
        if self.run.project.write_of(pipe) != Write::Append {
            // A custom rule has not run yet, and may ask for any parameter.
            if reads_any_param {
                asked.extend(self.run.params_of(pipe).iter().map(|(name, value)| (name.clone(), Some(value.clone()))));
            }
            if can_fail && self.run.project.on_failure != OnFailure::Fail {
                code.write(format!("{:?}", self.run.project.on_failure).as_bytes());
            }
        }
        Ok(Print {
            fingerprint: Fingerprint {
                code: format!("{:032x}", code.finish_128()),
                params: recorded(asked),
                inputs,
                build: BUILD.clone(),
            },
            doubts,
        })
    }

    /// An output's rules are not in the plan yet, so their text is looked at.
    fn doubt_rule(&self, rule: &Rule, doubts: &mut Doubts) {
        match rule {
            Rule::Expect { sql } | Rule::Sql { query: sql, .. } => self.doubt_sql(sql, doubts),
            Rule::Predicate { function } => {
                if let Ok(expr) = crate::rules::Surroundings::predicate(self, function) {
                    let _ = expr.apply(|expr| Ok(doubt_expr(expr, doubts)));
                }
            }
            _ => {}
        }
    }

    fn doubt_sql(&self, sql: &str, doubts: &mut Doubts) {
        use datafusion::execution::FunctionRegistry;
        let sql = sql.to_lowercase();
        let words = sql.split(|c: char| !c.is_alphanumeric() && c != '_');
        for function in words.filter_map(|word| self.scope.session.udf(word).ok()) {
            doubt_expr(&function.call(Vec::new()), doubts);
        }
    }

    fn digest_plan(&self, plan: &LogicalPlan, code: &mut XxHash3_128, doubts: &mut Doubts) -> Result<()> {
        // The run's id and time are in every lineage column, and are no change. Nor is a watermark that moves.
        let stamps = [types::stamp(self.scope.now), ScalarValue::Utf8View(Some(self.scope.run_id.clone()))];
        let unstamped = |expr: Expr| {
            Ok(
                if expr.as_literal().is_some_and(|value| stamps.contains(value))
                    || incremental::watermark::is_lateness(&expr)
                {
                    Transformed::yes(lit(""))
                } else {
                    Transformed::no(expr)
                },
            )
        };
        plan.apply_with_subqueries(|node| {
            // How the new rows were found differs from batch to batch, and is no change either.
            if incremental::is_marker(node) {
                return Ok(TreeNodeRecursion::Jump);
            }
            let text = match node {
                LogicalPlan::Projection(_) | LogicalPlan::Values(_) => String::new(),
                _ => node.display().to_string(),
            };
            code.write(format!("{text} {:?}", node.schema().fields()).as_bytes());
            node.apply_expressions(|expr| {
                code.write(expr.clone().transform(unstamped)?.data.to_string().as_bytes());
                expr.apply(|expr| Ok(doubt_expr(expr, doubts)))
            })?;
            if let LogicalPlan::TableScan(scan) = node {
                let provider = source_as_provider(&scan.source).ok();
                match provider.as_ref().and_then(|provider| provider.downcast_ref::<CachedView>()) {
                    Some(view) => self.digest_plan(view.plan.logical_plan(), code, doubts)?,
                    None => doubts.outside_data |= provider.is_some_and(|provider| !self.is_own(provider.as_ref())),
                }
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
        Ok(())
    }

    /// Whether a scan reads an entity, or nothing but its arguments.
    fn is_own(&self, provider: &dyn datafusion::catalog::TableProvider) -> bool {
        use datafusion::functions_table::generate_series::GenerateSeriesTable;
        let needs_delta_rs = |contents: &Contents| matches!(contents, Contents::Table(table) if table.files().iter().any(|file| table.needs_snapshot(file)));
        provider.is::<FeedTable>()
            || provider.is::<crate::delta::scan::FileList>()
            || provider.is::<GenerateSeriesTable>()
            || provider.is::<datafusion::datasource::cte_worktable::CteWorkTable>()
            || (provider.is::<deltalake::delta_datafusion::DeltaScanNext>()
                && self.opened.locked().values().any(needs_delta_rs))
    }

    /// Whether the inputs are as they were `then`.
    pub(super) async fn has_inputs_of(&self, then: &Fingerprint) -> Result<bool> {
        for (id, state) in &then.inputs {
            let Ok(entity) = self.run.project.graph.find_entity(id) else { return Ok(false) };
            if !self.contents(entity).await?.is_as(state).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether a pipe that is not incremental can be left as it is.
    pub(super) async fn is_unchanged(&self, pipe: &Pipe, print: &Print, output: &Output) -> Result<bool> {
        let (Some(then), now, doubts) =
            (output.last.as_ref().map(|last| &last.fingerprint), &print.fingerprint, &print.doubts)
        else {
            return Ok(false);
        };
        if doubts.outside_data || then.params != now.params || !then.inputs.keys().eq(now.inputs.keys()) {
            return Ok(false);
        }
        if !self.has_inputs_of(then).await? {
            return Ok(false);
        }
        let (write, meddling) = (self.run.project.write_of(pipe), output.meddling().await?);
        let in_doubt = doubts.volatile || (doubts.own_code && then.build != now.build) || meddling != Meddling::None;
        // Where the plan can hold data that the function fetched, a changed plan is changed data.
        let plan_is_only_code = !pipe.inputs.is_empty() && self.run.project.code.pipes[&pipe.id].only_plans();
        Ok(match write {
            Write::Replace => then.code == now.code && !in_doubt,
            _ if meddling == Meddling::Restored => false,
            Write::Append if then.code != now.code && plan_is_only_code => {
                self.scope.notes.warn("its code or rules have changed and its input has not, so nothing is appended; `--force` appends it again, and `--full-refresh` rebuilds".into());
                true
            }
            _ => then.code == now.code,
        })
    }
}

/// Parameters as a manifest has them. The values that one name was given are joined by line breaks.
fn recorded(asked: ParamsRead) -> BTreeMap<String, Option<String>> {
    // Whoever can read the table can read its manifests.
    let veiled = |value: String| match crate::secrets::redact(&value) == value {
        true => value,
        false => format!("{:032x}", XxHash3_128::oneshot(value.as_bytes())),
    };
    let mut params: BTreeMap<_, Option<String>> = BTreeMap::new();
    for (name, value) in asked {
        let known = params.entry(name).or_default();
        *known = known.take().into_iter().chain(value.map(veiled)).reduce(|all, value| format!("{all}\n{value}"));
    }
    params
}

fn doubt_expr(expr: &Expr, doubts: &mut Doubts) -> TreeNodeRecursion {
    let name = match expr {
        Expr::ScalarFunction(call) if !call.func.inner().is::<Kernel>() => {
            doubts.volatile |= call.func.signature().volatility != Volatility::Immutable;
            call.name()
        }
        Expr::AggregateFunction(call) => call.func.name(),
        Expr::WindowFunction(call) => call.fun.name(),
        _ => return TreeNodeRecursion::Continue,
    };
    doubts.own_code |= !BUILT_IN_FUNCTIONS.contains(name);
    TreeNodeRecursion::Continue
}
