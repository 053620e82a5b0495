//! The built-in interceptors: `quality`, `add_columns`, `lineage` and `audit`.

use datafusion::common::ScalarValue;
use datafusion::prelude::{Expr, lit, named_struct};
use futures::future::BoxFuture;
use kindling_base::delegate_async;
use kindling_base::error::Result;
use kindling_base::exec::frames;
use kindling_base::types::timestamp_value;
use kindling_core::id::EntityId;
use kindling_core::pipe::{Builtin, Pipe};
use kindling_core::signal::LineageApplied;

use super::{Action, DEFAULT_PRIORITY, Interceptor, PipeContext};
use crate::engine::sql;
use crate::judge::{Extent, GateMeasurements, RuleSet};

const AUDIT_TIMESTAMP: &str = "_transform_timestamp";

/// A built-in interceptor, as one pipe has configured it.
pub(crate) struct BuiltinInterceptor {
    builtin: Builtin,
    priority: Option<i32>,
    output: EntityId,
    package_name: &'static str,
    package_version: &'static str,
}

impl BuiltinInterceptor {
    pub(crate) fn all(pipe: &Pipe) -> impl Iterator<Item = Self> {
        let (package_name, package_version) = pipe.package;
        let built = move |(builtin, priority): &(Builtin, _)| Self {
            builtin: builtin.clone(),
            priority: *priority,
            output: pipe.output.clone(),
            package_name,
            package_version,
        };
        pipe.builtins.iter().map(built)
    }

    pub(crate) fn name(&self) -> &'static str {
        match self.builtin {
            Builtin::Quality { .. } => "quality",
            Builtin::AddColumns(_) => "add_columns",
            Builtin::Lineage { .. } => "lineage",
            Builtin::Audit => "audit",
        }
    }

    /// The column that it fills with the time of the run, if any.
    pub(crate) fn column_with_run_time(&self) -> Option<String> {
        match self.builtin {
            Builtin::Audit => Some(AUDIT_TIMESTAMP.to_owned()),
            Builtin::Lineage { .. } => self.lineage("").map(|lineage| lineage.column),
            Builtin::Quality { .. } | Builtin::AddColumns(_) => None,
        }
    }

    /// The column and the version that it records, if it is `lineage`.
    pub(crate) fn lineage(&self, pipe_id: &str) -> Option<LineageApplied> {
        let Builtin::Lineage { layer, version } = &self.builtin else { return None };
        let column = format!("_{}_lineage", layer.as_deref().unwrap_or(self.output.parts().0));
        Some(LineageApplied::new(
            pipe_id.to_owned(),
            column,
            version.as_deref().unwrap_or(self.package_version).to_owned(),
        ))
    }
}

/// A text literal. A value that is not known, such as the package of a program with no `main!` and no pipe in its code,
/// is null.
fn text(value: &str) -> Expr {
    lit(ScalarValue::Utf8View((!value.is_empty()).then(|| value.to_owned())))
}

impl Interceptor for BuiltinInterceptor {
    fn priority(&self) -> i32 {
        self.priority.unwrap_or(match self.builtin {
            Builtin::Quality { .. } => DEFAULT_PRIORITY,
            Builtin::AddColumns(_) => 80,
            Builtin::Lineage { .. } | Builtin::Audit => 90,
        })
    }

    delegate_async!(post_transform<'cx>(cx: &'cx mut PipeContext) -> Result<Action> => apply);
}

impl BuiltinInterceptor {
    fn apply<'a>(&'a self, cx: &'a mut PipeContext) -> BoxFuture<'a, Result<Action>> {
        Box::pin(async move {
            let mut output = cx.output()?;
            let now = lit(timestamp_value(cx.scope.now));
            match &self.builtin {
                Builtin::Quality { fail_below } => {
                    let watch = GateMeasurements { quality: Some(*fail_below), ..GateMeasurements::default() };
                    output = cx.scope.gates.observe(
                        &self.output,
                        output,
                        RuleSet { watch, extent: Extent::Output, ..RuleSet::default() },
                    )?;
                }
                Builtin::AddColumns(columns) => {
                    for (name, sql) in columns {
                        let value = sql::expression(&output, sql)?;
                        output = frames::with_columns(output, vec![(name.clone(), value)])?;
                    }
                }
                Builtin::Audit => {
                    let columns = [
                        ("_transform_pipe", text(cx.pipe_id())),
                        ("_transform_version", text(self.package_version)),
                        (AUDIT_TIMESTAMP, now),
                    ];
                    output =
                        frames::with_columns(output, columns.map(|(name, value)| (name.to_owned(), value)).into())?;
                }
                Builtin::Lineage { .. } => {
                    if let Some(lineage) = self.lineage(cx.pipe_id()) {
                        let fields = [
                            ("pipe", text(cx.pipe_id())),
                            ("package", text(self.package_name)),
                            ("version", text(&lineage.version)),
                            ("timestamp", now),
                            ("run_id", text(cx.run_id())),
                        ];
                        let record =
                            named_struct(fields.into_iter().flat_map(|(name, value)| [lit(name), value]).collect());
                        output = frames::with_columns(output, vec![(lineage.column, record)])?;
                    }
                }
            }
            cx.set_output(output);
            Ok(Action::Continue)
        })
    }
}
