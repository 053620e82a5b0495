//! Narrows a write that has all the rows of a table, or of some of its keys, to the rows that differ.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BinaryViewArray};
use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::prelude::{DataFrame, JoinType, ident};
use kindling_base::error::Result;
use kindling_base::exec::{Function, frames, kernel};
use kindling_base::hidden::internal;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_128;

use super::{Stage, Staged, SupersededKeys, WriteContext, touched};

/// The `staged` rows that the table does not have as they are, and the keys of the stored rows that differ or are gone.
pub(super) async fn differences(
    stage: &Stage,
    staged: Staged,
    context: &WriteContext<'_>,
) -> Result<(Staged, SupersededKeys)> {
    let key = &context.entity.merge_columns;
    let stored = match &context.stale {
        Some(stale) => {
            let files = touched::files_with_keys(stage, context.base, stale.keys.clone(), &stale.columns).await?;
            frames::semi_or_anti_join(
                stage.scan(&files).await?,
                JoinType::LeftSemi,
                stale.keys.clone(),
                &stale.columns,
                None,
            )?
        }
        None => stage.scan(context.base).await?,
    };
    let digest = [internal("digest")];
    let with_digest = |rows: DataFrame| {
        let names = stage.layout.schema.fields().iter().map(|field| field.name());
        let compared = names.filter(|name| !context.stamps.contains(name)).map(ident).collect();
        let value = kernel("digest".into(), DataType::BinaryView, compared, Digest);
        frames::with_columns(rows, vec![(digest[0].clone(), value)])
    };
    let stored = with_digest(stored)?;
    let new = with_digest(stage.scan(&staged.files).await?)?;
    let outdated = frames::semi_or_anti_join(stored.clone(), JoinType::LeftAnti, new.clone(), &digest, None)?;
    let outdated = SupersededKeys::of(outdated, key.clone(), &stage.session).await?;
    let differing = frames::semi_or_anti_join(new, JoinType::LeftAnti, stored, &digest, None)?;
    Ok((stage.write(differing, key).await?, outdated))
}

/// A 128-bit hash of each row's values, nested ones too.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Digest;

impl Function for Digest {
    fn call(&self, arrays: &[ArrayRef]) -> Result<ArrayRef> {
        let fields = arrays.iter().map(|array| SortField::new(array.data_type().clone())).collect();
        let rows = RowConverter::new(fields)?.convert_columns(arrays)?;
        let digests = rows.iter().map(|row| XxHash3_128::oneshot(row.data()).to_le_bytes());
        Ok(Arc::new(BinaryViewArray::from_iter_values(digests)))
    }
}
