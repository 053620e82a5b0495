//! `write = replace_partitions`: swaps the partitions that the staged rows lie in.

use std::collections::BTreeSet;

use datafusion::arrow::row::{RowConverter, SortField};
use deltalake::kernel::Add;
use kindling_base::error::Result;
use kindling_base::exec::frames;

use crate::delta::partition;
use crate::write::{FileChanges, Stage, Staged, WriteContext};

pub(super) async fn file_changes(stage: &Stage, staged: Staged, context: &WriteContext<'_>) -> Result<FileChanges> {
    Ok(FileChanges { removed: same_partitions(stage, &staged.files, context).await?, added: staged.files })
}

/// The files of the base that lie in a staged or a stale partition.
async fn same_partitions(stage: &Stage, staged: &[Add], context: &WriteContext<'_>) -> Result<Vec<Add>> {
    let columns = &stage.layout.partition_columns;
    let types = columns
        .iter()
        .map(|column| Ok(stage.layout.schema.field_with_name(column)?.data_type()))
        .collect::<Result<Vec<_>>>()?;
    // Values are compared, since two writers may spell one differently.
    let converter = RowConverter::new(types.iter().map(|ty| SortField::new((*ty).clone())).collect())?;
    let partitions = |files: &[Add]| -> Result<_> {
        let values = columns.iter().zip(&types).map(|(column, ty)| partition::values(files, column, ty));
        Ok(converter.convert_columns(&values.collect::<Result<Vec<_>>>()?)?)
    };
    let mut replaced: BTreeSet<_> = partitions(staged)?.iter().map(|row| row.owned()).collect();
    if let Some(stale) = &context.stale {
        for batch in frames::project(stale.keys.clone(), frames::idents(columns))?.collect().await? {
            replaced.extend(converter.convert_columns(batch.columns())?.iter().map(|row| row.owned()));
        }
    }
    let stored = partitions(context.base)?;
    Ok(context
        .base
        .iter()
        .zip(&stored)
        .filter(|(_, row)| replaced.contains(&row.owned()))
        .map(|(file, _)| file.clone())
        .collect())
}
