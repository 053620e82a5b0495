//! Tells whether a pipe would do what its last commit did.

mod encoding;
mod rerun_reasons;

use std::collections::BTreeMap;
use std::sync::LazyLock;

use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::{DataFrame, Expr, lit};
use kindling_base::error::Result;
use kindling_base::{Locked, types};
use kindling_core::id::EntityId;
use kindling_core::pipe::Pipe;
use kindling_core::validation::{OnFail, Validation};
use twox_hash::XxHash3_128;

use self::encoding::Encoder;
use self::rerun_reasons::RerunReasons;
use super::reader::Reader;
use crate::commit::fingerprint::{Fingerprint, InputState};
use crate::commit::{ExternalChange, Output};
use crate::context::view_cache::CachedView;
use crate::incremental;
use crate::intercept::context::ParamsRead;

/// The program's size and time, which any build changes.
static BUILD: LazyLock<String> = LazyLock::new(|| {
    let program = std::env::current_exe().and_then(|path| path.metadata());
    let built = program.ok().and_then(|program| {
        Some((program.len(), program.modified().ok()?.duration_since(std::time::UNIX_EPOCH).ok()?))
    });
    built.map_or_else(|| uuid::Uuid::new_v4().to_string(), |(size, time)| format!("{size}-{}", time.as_nanos()))
});

/// A pipe's fingerprint, and the reasons why an equal one may not mean an equal result.
pub(crate) struct PipeFingerprint {
    pub(crate) fingerprint: Fingerprint,
    rerun_reasons: RerunReasons,
}

/// How a pipe compares with its last commit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Comparison {
    Unchanged,
    Changed,
    /// The inputs and parameters are the same, and the stored digest of the code is in another encoding.
    CodeUnknown,
}

impl PipeFingerprint {
    /// The fingerprint of `pipe`, whose function returned `result`.
    pub(crate) async fn of(reader: &Reader, pipe: &Pipe, result: &DataFrame) -> Result<Self> {
        let project = &reader.run.project;
        let mut encoder = Encoder::default();
        let mut rerun_reasons = RerunReasons::default();
        walk_plan(reader, result.logical_plan(), &mut encoder, &mut rerun_reasons)?;

        let mut inputs = BTreeMap::new();
        let mut validations: Vec<&Validation> = Vec::new();
        // The pipe, and then the pipes of the views that it reads.
        let mut pipes = vec![pipe];
        while let Some(pipe) = pipes.pop() {
            encoder.pipe(pipe);
            validations.extend(pipe.validations.iter().map(|(_, validation)| validation));
            rerun_reasons.calls_user_code |= project.interceptors[&pipe.id].iter().any(|link| link.custom);
            let is_read =
                |id: &&EntityId| !pipe.after.contains(id) || pipe.inputs.iter().any(|input| input.entity == **id);
            for entity in
                project.graph.needs(pipe).into_iter().filter(is_read).chain([&pipe.output]).map(|id| reader.entity(id))
            {
                let is_output = entity.id == pipe.output;
                if is_output || entity.source().is_some() {
                    encoder.entity(entity);
                    validations.extend(entity.flow_validations());
                }
                match project.graph.producer(&entity.id) {
                    _ if is_output => {}
                    Some(view) if !entity.is_table() => pipes.push(view),
                    _ => _ = inputs.insert(entity.id.to_string(), InputState::of(&reader.contents(entity).await?)),
                }
            }
        }
        validations.iter().for_each(|validation| rerun_reasons.note_validation(reader, validation));
        rerun_reasons.functions.values().for_each(|function| encoder.function(function));

        let mut params = reader.scope.params_read.locked().clone();
        // What only the rules go by is no reason to append the same rows again.
        if !project.write_of(pipe).appends() {
            // A custom rule has not run yet, and may ask for any parameter.
            if validations.iter().flat_map(|validation| &validation.rules).any(|rule| rule.custom().is_some()) {
                params
                    .extend(reader.run.params_of(pipe).iter().map(|(name, value)| (name.clone(), Some(value.clone()))));
            }
            if validations.iter().any(|validation| validation.on_fail == OnFail::Fail) {
                encoder.on_failure(project.on_failure);
            }
        }
        let fingerprint = Fingerprint {
            encoding: encoding::name(),
            code: encoder.finish(),
            params: recorded(params),
            inputs,
            build: BUILD.clone(),
        };
        Ok(Self { fingerprint, rerun_reasons })
    }

    /// Why the pipe may give other rows than at the commit `stored` even for the same inputs, if it may.
    pub(crate) fn difference(&self, stored: &Fingerprint) -> Option<&'static str> {
        let current = &self.fingerprint;
        let reasons = &self.rerun_reasons;
        let differences = [
            (current.has_same_code(stored).is_none(), "it last ran under another version of Kindling"),
            (stored.params != current.params, "its parameters have changed"),
            (
                stored.code != current.code || !stored.inputs.keys().eq(current.inputs.keys()),
                "its code, rules or columns have changed",
            ),
            (reasons.reads_outside_data, "it reads data that is no entity's"),
            (reasons.is_volatile, "it calls a function, such as `now()`, that answers differently each time"),
            (
                reasons.calls_user_code && stored.build != current.build,
                "it calls your own code, and the program was built again",
            ),
        ];
        differences.into_iter().find_map(|(differs, reason)| differs.then_some(reason))
    }

    /// Compares a pipe that is not incremental with the last commit of its `output`.
    pub(crate) async fn compare(&self, reader: &Reader, pipe: &Pipe, output: &Output) -> Result<Comparison> {
        let Some(stored) = output.last.as_ref().map(|last| &last.fingerprint) else { return Ok(Comparison::Changed) };
        let current = &self.fingerprint;
        if self.rerun_reasons.reads_outside_data
            || self.rerun_reasons.functions.values().any(|function| function.is_volatile)
            || stored.params != current.params
            || !stored.inputs.keys().eq(current.inputs.keys())
            || !has_same_inputs(reader, stored).await?
        {
            return Ok(Comparison::Changed);
        }
        let project = &reader.run.project;
        let write = project.write_of(pipe);
        let must_rerun = match output.external_change().await? {
            ExternalChange::Restored => true,
            ExternalChange::Edited => write.replaces_all(),
            ExternalChange::None => write.replaces_all() && self.rerun_reasons.is_volatile,
        };
        if must_rerun {
            return Ok(Comparison::Changed);
        }
        let has_same_code = current.has_same_code(stored);
        // Where the plan can hold data that the function fetched, a changed plan is changed data.
        let plan_is_only_code = !pipe.inputs.is_empty() && project.code.pipes[&pipe.id].only_plans();
        if write.appends() && plan_is_only_code {
            if has_same_code == Some(false) {
                reader.scope.warnings.warn("its code or rules have changed and its input has not, so nothing is appended; `--force` appends it again, and `--full-refresh` rebuilds".into());
            }
            return Ok(Comparison::Unchanged);
        }
        let user_code_may_differ = self.rerun_reasons.calls_user_code && stored.build != current.build;
        Ok(match has_same_code {
            None => Comparison::CodeUnknown,
            Some(true) if !(write.replaces_all() && user_code_may_differ) => Comparison::Unchanged,
            Some(_) => Comparison::Changed,
        })
    }
}

/// Whether a filter or a join of `plan` calls a function that answers differently each time.
pub(crate) fn picks_rows_by_volatile(plan: &LogicalPlan) -> bool {
    let mut reasons = RerunReasons::default();
    let _ = plan.apply_with_subqueries(|node| {
        if matches!(node, LogicalPlan::Filter(_) | LogicalPlan::Join(_)) {
            node.expressions().iter().for_each(|expr| reasons.note_expression(expr));
        }
        Ok(TreeNodeRecursion::Continue)
    });
    reasons.is_volatile
}

/// Whether each input still has the rows that it had when `stored` was taken.
pub(crate) async fn has_same_inputs(reader: &Reader, stored: &Fingerprint) -> Result<bool> {
    for (id, state) in &stored.inputs {
        let Ok(entity) = reader.run.project.graph.find_entity(id) else { return Ok(false) };
        if !state.has_rows_of(&reader.contents(entity).await?).await? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Encodes each step of `plan` and of the cached views that it reads, and notes their reasons to run again.
fn walk_plan(
    reader: &Reader,
    plan: &LogicalPlan,
    encoder: &mut Encoder,
    rerun_reasons: &mut RerunReasons,
) -> Result<()> {
    // The run's id and time are in every lineage column, and are no change. Nor is a watermark that moves.
    let stamps = [types::timestamp_value(reader.scope.now), ScalarValue::Utf8View(Some(reader.scope.run_id.clone()))];
    let without_stamps = |expr: Expr| {
        let is_stamp =
            expr.as_literal().is_some_and(|value| stamps.contains(value)) || incremental::watermark::is_lateness(&expr);
        Ok(if is_stamp { Transformed::yes(lit("")) } else { Transformed::no(expr) })
    };
    plan.apply_with_subqueries(|node| {
        // How the new rows were found differs from batch to batch, and is no change either.
        if incremental::is_marker(node) {
            return Ok(TreeNodeRecursion::Jump);
        }
        encoder.plan_node(node);
        node.apply_expressions(|expr| {
            encoder.expression(&expr.clone().transform(without_stamps)?.data);
            rerun_reasons.note_expression(expr);
            Ok(TreeNodeRecursion::Continue)
        })?;
        if let LogicalPlan::TableScan(scan) = node
            && let Ok(provider) = source_as_provider(&scan.source)
        {
            match provider.downcast_ref::<CachedView>() {
                Some(view) => walk_plan(reader, view.plan.logical_plan(), encoder, rerun_reasons)?,
                None => rerun_reasons.note_scan(reader, provider.as_ref()),
            }
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(())
}

/// Parameters as a manifest has them. The values that one name was given are joined by line breaks.
fn recorded(asked: ParamsRead) -> BTreeMap<String, Option<String>> {
    // Whoever can read the table can read its manifests.
    let masked = |value: String| match kindling_base::secrets::redact(&value) == value {
        true => value,
        false => format!("{:032x}", XxHash3_128::oneshot(value.as_bytes())),
    };
    let mut params: BTreeMap<_, Option<String>> = BTreeMap::new();
    for (name, value) in asked {
        let known = params.entry(name).or_default();
        *known = known.take().into_iter().chain(value.map(masked)).reduce(|all, value| format!("{all}\n{value}"));
    }
    params
}
