//! The input that an incremental pipe's rows are computed again from, as a batch that moves no cursor.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::prelude::{DataFrame, Expr};
use kindling_base::error::{ErrorKind, Result};

use super::flow::NewRowDependency;
use super::{Batch, IncrementalInput, mark};
use crate::commit::manifest::Position;
use crate::read::Contents;

/// All of the input, and the version that it was read at if that is beyond the cursor. Where the next run would add
/// its new rows a second time, they are left out. With `may_lose_rows`, files that are gone are no obstacle.
pub(crate) async fn batch(input: &IncrementalInput<'_>, may_lose_rows: bool) -> Result<(Batch, Option<u64>)> {
    let refuse = |problem: &str| Err(ErrorKind::Refused.error(problem));
    if input.is_log() || input.incremental.watermark.is_some() {
        return refuse(
            "its input cannot be read again as it was, so no row can be restated; restate a table downstream of it",
        );
    }
    let Some(position) = input.position().await? else {
        return refuse("it has not read its input yet, so there is nothing to restate; run it first");
    };
    let takes_unread = input.write.follows_deletes();
    let mut ahead = None;
    let rows = match (position, &input.contents) {
        (Position::Mark(mark), _) => {
            let whole = input.whole().await?;
            let unread = mark::to_read(input, &whole, &mark.column, mark.value.as_deref())?;
            if input.write.is_keyed() { whole } else { whole.filter(unread.is_not_true())? }
        }
        (Position::Files(_), Contents::Files(files)) => {
            super::files::restated(input, files, takes_unread, may_lose_rows).await?
        }
        (Position::Version { table_id, version }, Contents::Table(table))
            if takes_unread && table.id() == Some(table_id) =>
        {
            ahead = table.version().filter(|latest| latest > version);
            input.whole().await?
        }
        (Position::Files(_) | Position::Version { .. } | Position::Source { .. }, _) => input.as_read().await?,
    };
    Ok((Batch::at(input.output, position, rows), ahead))
}

/// `condition`, which is over the columns of `result`, as one over the new rows. It is `None` unless `result` keeps rows
/// apart and copies those columns.
pub(crate) fn over_input(condition: &Expr, result: &DataFrame) -> Option<Expr> {
    let flow = NewRowDependency::of(result.logical_plan()).ok().filter(|flow| flow.grouped.is_none())?;
    let is_copied = condition.column_refs().iter().all(|column| flow.key_of(&column.name).is_some());
    let copied = |expr: Expr| {
        let source = expr.try_as_col().and_then(|column| flow.key_of(&column.name)).cloned();
        Ok(source.map_or(Transformed::no(expr), Transformed::yes))
    };
    Some(condition.clone().transform_up(copied).ok().filter(|_| is_copied)?.data)
}
