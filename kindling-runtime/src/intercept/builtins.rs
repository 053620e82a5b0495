//! `quality`, `add_columns`, `lineage` and `audit`.

use datafusion::common::ScalarValue;
use datafusion::prelude::{Expr, lit, named_struct};
use futures::future::BoxFuture;
use kindling_core::id::EntityId;
use kindling_core::pipe::{Builtin, Pipe};
use kindling_core::signal::LineageApplied;

use super::{Action, DEFAULT_PRIORITY, Interceptor, PipeContext};
use crate::engine::{frames, sql};
use crate::error::Result;
use crate::handover::handover;
use crate::rules::{Brief, Extent, Watch};
use crate::types::stamp;

/// A built-in, on one pipe.
pub(crate) struct Built {
    builtin: Builtin,
    priority: Option<i32>,
    output: EntityId,
    package: (&'static str, &'static str),
}

impl Built {
    pub(crate) fn all(pipe: &Pipe) -> impl Iterator<Item = Self> {
        let built = |(builtin, priority): &(Builtin, _)| Self {
            builtin: builtin.clone(),
            priority: *priority,
            output: pipe.output.clone(),
            package: pipe.package,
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

    /// The column and the version that it records, if it is `lineage`.
    pub(crate) fn lineage(&self, pipe_id: &str) -> Option<LineageApplied> {
        let Builtin::Lineage { layer, version } = &self.builtin else { return None };
        let column = format!("_{}_lineage", layer.as_deref().unwrap_or(self.output.parts().0));
        Some(LineageApplied::new(pipe_id.to_owned(), column, version.as_deref().unwrap_or(self.package.1).to_owned()))
    }
}

/// What is not known, such as the package of a program with no `main!` and no pipe in its code, is null.
fn text(value: &str) -> Expr {
    lit(ScalarValue::Utf8View((!value.is_empty()).then(|| value.to_owned())))
}

impl Interceptor for Built {
    fn priority(&self) -> i32 {
        self.priority.unwrap_or(match self.builtin {
            Builtin::Quality { .. } => DEFAULT_PRIORITY,
            Builtin::AddColumns(_) => 80,
            Builtin::Lineage { .. } | Builtin::Audit => 90,
        })
    }

    handover!(post_transform<'cx>(cx: &'cx mut PipeContext) -> Result<Action> => apply);
}

impl Built {
    fn apply<'a>(&'a self, cx: &'a mut PipeContext) -> BoxFuture<'a, Result<Action>> {
        Box::pin(async move {
            let (mut output, now) = (cx.output()?, lit(stamp(cx.scope.now)));
            match &self.builtin {
                Builtin::Quality { fail_below } => {
                    let watch = Watch { quality: Some(*fail_below), ..Watch::default() };
                    output = cx.scope.docket.observe(
                        &self.output,
                        output,
                        Brief { watch, extent: Extent::Output, ..Brief::default() },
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
                        ("_transform_version", text(self.package.1)),
                        ("_transform_timestamp", now),
                    ];
                    output =
                        frames::with_columns(output, columns.map(|(name, value)| (name.to_owned(), value)).into())?;
                }
                Builtin::Lineage { .. } => {
                    if let Some(lineage) = self.lineage(cx.pipe_id()) {
                        let fields = [
                            ("pipe", text(cx.pipe_id())),
                            ("package", text(self.package.0)),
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
