//! The rows of a result that delete their keys.

use datafusion::prelude::{DataFrame, Expr, JoinType, ident};
use kindling_base::error::{ErrorKind, Result};
use kindling_base::exec::frames;
use kindling_base::types;
use kindling_core::entity::Entity;

/// Deletes, each as a key and its value of `sequence_by`.
#[derive(Clone)]
pub(crate) struct Deletes {
    /// Those of this batch.
    pub(crate) new: DataFrame,
    /// Those of this batch and of all earlier ones. Without a sequence, no earlier one is kept.
    pub(crate) all: DataFrame,
}

impl Deletes {
    /// The condition, in a join of rows with deletes, under which a row is deleted. On a tie the delete wins.
    pub(super) fn reaches(entity: &Entity) -> Option<Expr> {
        entity.sequence_by.as_ref().map(|sequence| ident(sequence).lt_eq(ident(frames::right_column_name(sequence))))
    }

    /// Fails if a key is among both the deletes and `rows`, and there is no sequence to tell which came last.
    pub(super) async fn check_order(&self, rows: DataFrame, entity: &Entity) -> Result<()> {
        if entity.sequence_by.is_some() {
            return Ok(());
        }
        let key = &entity.merge_columns;
        let both = frames::semi_or_anti_join(self.new.clone(), JoinType::LeftSemi, rows, key, None)?;
        let Some(first) = frames::first_row(both).await? else { return Ok(()) };
        let problem = format!(
            "the key ({}) is both written and deleted in one batch; add `sequence_by = <column>` to the entity to tell which came last",
            types::display_row(&first, 0)
        );
        Err(ErrorKind::Refused.error(problem).in_entity(&entity.id))
    }
}
