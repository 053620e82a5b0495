//! Reads the inputs of a pipe, and puts their rules in front of its function.

use datafusion::prelude::DataFrame;
use futures::future::BoxFuture;
use kindling_base::delegate_async;
use kindling_base::error::{ErrorKind, Result};
use kindling_core::id::EntityId;
use kindling_core::pipe::{Pipe, Target};

use super::reader::Reader;
use crate::incremental;
use crate::intercept::{Action, Interceptor, PipeContext};
use crate::judge::{Extent, GateList, GateMeasurements, RuleSet};

pub(crate) const INPUT_RULES_PRIORITY: i32 = 10;

/// What an incremental pipe's input holds in place of all its rows.
#[derive(Clone)]
pub(crate) struct NewRows {
    pub(crate) rows: DataFrame,
    pub(crate) extent: Extent,
    /// What the pipe's watermark has reached, in microseconds.
    pub(crate) watermark: Option<i64>,
}

/// Puts each input's gate in front of the function.
pub(crate) struct InputRules {
    reader: Reader,
    inputs: Vec<JudgedInput>,
}

/// One input of a pipe, with the pipe's rules on it.
struct JudgedInput {
    name: String,
    entity: EntityId,
    /// Whether the entity's own rules have been applied already.
    is_already_judged: bool,
    rule_set: RuleSet,
}

impl InputRules {
    /// Puts the inputs into `cx`, and returns the interceptor that will judge them.
    pub(crate) async fn load(reader: &Reader, pipe: &Pipe, cx: &mut PipeContext, new: Option<NewRows>) -> Result<Self> {
        let mut inputs = Vec::new();
        let mut absent = None;
        // New rows are judged where they are the input, whatever a view reads beside them.
        for input in pipe
            .inputs
            .iter()
            .filter(|input| new.is_some() && pipe.incremental.as_ref().is_some_and(|on| on.input == input.name))
        {
            reader.scope.gates.first_read(&input.entity);
        }

        for input in &pipe.inputs {
            let entity = reader.entity(&input.entity);
            let incremental =
                pipe.incremental.as_ref().filter(|incremental| incremental.input == input.name).zip(new.clone());
            let mut guards = Vec::new();
            let (rows, extent, mark) = match incremental {
                Some((incremental, new)) => {
                    let watermark = incremental.watermark.as_ref();
                    guards.extend(
                        watermark
                            .map(|own| incremental::watermark::guard(&new.rows, own, new.watermark))
                            .transpose()?,
                    );
                    let mark = incremental.column.as_ref().or(watermark.map(|watermark| &watermark.column));
                    (incremental::marked(new.rows), new.extent, mark.cloned())
                }
                None => (reader.unjudged_rows(entity).await, Extent::Whole, None),
            };
            cx.inputs.insert(input.name.clone(), None);
            // A source that also comes through a view is judged by its own rules once.
            let is_already_judged = entity.source().is_some()
                && matches!(extent, Extent::Whole)
                && !reader.scope.gates.first_read(&entity.id);

            match rows {
                Err(error) if error.kind() == ErrorKind::Absent => {
                    absent = absent.or((!input.optional).then_some(error))
                }
                rows if is_already_judged => {
                    let uncounted = reader.with_gates(GateList::uncounted());
                    cx.set_input(
                        &input.name,
                        uncounted
                            .judge_input(
                                entity,
                                uncounted.remove_unreadable(entity, rows?, Extent::Whole)?,
                                RuleSet::default(),
                            )
                            .await?,
                    )?;
                }
                rows => cx.set_input(&input.name, reader.remove_unreadable(entity, rows?, extent.clone())?)?,
            }
            let validations = pipe.validations_on(&Target::Input(input.name.clone())).cloned().collect();
            let watch = GateMeasurements { mark, ..GateMeasurements::default() };
            let rule_set = RuleSet { validations, guards, extent, watch, ..RuleSet::default() };
            inputs.push(JudgedInput {
                name: input.name.clone(),
                entity: entity.id.clone(),
                is_already_judged,
                rule_set,
            });
        }
        absent.map_or_else(|| Ok(Self { reader: reader.clone(), inputs }), Err)
    }

    fn judge<'a>(&'a self, input: &'a JudgedInput, rows: DataFrame) -> BoxFuture<'a, Result<DataFrame>> {
        let reader = &self.reader;
        let rule_set = input.rule_set.clone();
        if input.is_already_judged {
            Box::pin(reader.scope.gates.judge(&input.entity, rows, rule_set, reader))
        } else {
            reader.judge_input(reader.entity(&input.entity), rows, rule_set)
        }
    }

    fn gate_inputs<'a>(&'a self, cx: &'a mut PipeContext) -> BoxFuture<'a, Result<Action>> {
        Box::pin(async move {
            let mut mistakes: Option<kindling_base::error::Error> = None;
            for input in &self.inputs {
                let name = &input.name;
                let Ok(rows) = cx.input(name) else { continue };
                match self.judge(input, rows).await {
                    Ok(rows) => cx.set_input(name, rows)?,
                    Err(error) if error.kind() == ErrorKind::Plan => mistakes = Some(error.after(mistakes)),
                    Err(error) => return Err(error),
                }
            }
            mistakes.map_or(Ok(Action::Continue), Err)
        })
    }
}

impl Interceptor for InputRules {
    fn priority(&self) -> i32 {
        INPUT_RULES_PRIORITY
    }

    delegate_async!(pre_transform<'cx>(cx: &'cx mut PipeContext) -> Result<Action> => gate_inputs);
}
