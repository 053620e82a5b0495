//! What each input has gained and lost since the output's last commit.

use std::collections::BTreeMap;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::LogicalPlan;
use datafusion::object_store::ObjectStoreExt;
use datafusion::prelude::DataFrame;
use kindling_base::error::Result;
use kindling_base::exec::sizes::COMPRESSION_RATIO;
use kindling_base::hidden::internal;
use kindling_base::{storage, types};
use kindling_core::entity::Entity;
use kindling_core::id::EntityId;
use kindling_formats::InferredType;
use kindling_formats::listing::SourceFile;

use super::plans::{self, needs_all};
use super::{Follower, is_most_of};
use crate::commit::fingerprint::InputState;
use crate::commit::manifest::{FileVersions, Manifest};
use crate::delta::changes::Changes;
use crate::delta::{Table, stats};
use crate::read::{Contents, Sources};

/// Marks `rows` as all those of the input `id`, so that they can be found in the pipe's plan.
pub(crate) fn marked(rows: DataFrame, id: &EntityId) -> Result<DataFrame> {
    Ok(rows.alias(&marker(id))?)
}

fn marker(id: &EntityId) -> String {
    internal(format_args!("input_{}", id.parameter()))
}

pub(crate) fn file_versions(files: &[SourceFile]) -> FileVersions {
    files.iter().map(|file| (file.key.clone(), (file.meta.size, file.modified()))).collect()
}

/// The change to one input. An update is a deleted row and an inserted one.
pub(super) struct InputChange {
    pub(super) id: EntityId,
    pub(super) inserted: DataFrame,
    pub(super) deleted: Option<DataFrame>,
    /// The rows as they were, unless a vacuum has deleted some.
    old: Option<DataFrame>,
}

/// The changes to those inputs that have any, by the names of their markers.
pub(super) struct InputChanges(BTreeMap<String, InputChange>);

impl InputChanges {
    /// The changes since the commit `last`. `bytes` is about how much the pipe's whole plan reads.
    pub(super) async fn since(last: &Manifest, follower: &Follower<'_>, bytes: usize) -> Result<Self> {
        let mut changes = BTreeMap::new();
        let mut rows_before = 0;
        let mut rows_deleted = 0;
        for (entity, contents) in &follower.inputs {
            let id = &entity.id;
            let state = last.fingerprint.inputs.get(id.as_str());
            let listed = last.followed.as_ref().and_then(|followed| followed.files.get(id.as_str()));
            let change = match (contents, state, listed) {
                (Contents::Connected(_) | Contents::Database(_), ..) => {
                    return Err(needs_all(format!("`{id}` does not tell what has changed")));
                }
                (_, Some(state), _) if *state == InputState::of(contents) => None,
                (Contents::Files(files), _, Some(listed)) => of_files(follower.sources, entity, files, listed).await?,
                (Contents::Table(table), Some(InputState::Table { id, version }), _)
                    if table.id() == Some(id) && table.version() > Some(*version) =>
                {
                    of_table(follower.sources, entity, table, *version, bytes).await?
                }
                (Contents::Files(_) | Contents::Table(_), ..) => {
                    return Err(needs_all(format!(
                        "`{id}` is not what it was built from: it is new, or was made again"
                    )));
                }
            };
            if let Contents::Table(table) = contents {
                rows_before += stats::rows(&table.files()).unwrap_or(0);
            }
            if let Some(change) = change {
                if let Some(deleted) = &change.deleted {
                    let deleted = deleted.clone().count().await? as u64;
                    rows_before = (rows_before + deleted).saturating_sub(change.inserted.clone().count().await? as u64);
                    rows_deleted += deleted;
                }
                changes.insert(marker(id), change);
            }
        }
        let are_all_tables = follower.inputs.iter().all(|(_, contents)| matches!(contents, Contents::Table(_)));
        if are_all_tables && rows_deleted * 2 > rows_before {
            return Err(needs_all(MOST_HAS_CHANGED));
        }
        Ok(Self(changes))
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &InputChange> {
        self.0.values()
    }

    /// The change to the input that `step` is the marker of.
    pub(super) fn at(&self, step: &LogicalPlan) -> Option<&InputChange> {
        let LogicalPlan::SubqueryAlias(alias) = step else { return None };
        self.0.get(alias.alias.table())
    }

    /// The change for each place where `plan` reads an input that has one.
    pub(super) fn within(&self, plan: &LogicalPlan) -> Vec<&InputChange> {
        let mut found = Vec::new();
        let _ = plan.apply_with_subqueries(|step| {
            found.extend(self.at(step));
            Ok(TreeNodeRecursion::Continue)
        });
        found
    }

    pub(super) fn reach(&self, plan: &LogicalPlan) -> bool {
        !self.within(plan).is_empty()
    }

    /// Fails if a subquery in the expressions of `step` reads a changed input.
    pub(super) fn check_subqueries(&self, step: &LogicalPlan) -> Result<()> {
        let mut changed = None;
        step.apply_subqueries(|subquery| {
            changed = changed.or(self.within(subquery).pop());
            Ok(TreeNodeRecursion::Continue)
        })?;
        changed.map_or(Ok(()), |change| Err(needs_all(format!("`{}` has changed, and a subquery reads it", change.id))))
    }

    /// `plan` over the inputs as they were.
    pub(super) fn before(&self, plan: &LogicalPlan) -> Result<LogicalPlan> {
        if let Some(change) = self.within(plan).into_iter().find(|change| change.old.is_none()) {
            return Err(needs_all(vacuumed(&change.id)));
        }
        plans::replace(plan.clone(), |step| {
            self.at(step).and_then(|change| change.old.clone()).map(|old| in_place_of(step, old)).transpose()
        })
    }
}

pub(super) const MOST_HAS_CHANGED: &str = "most of its input has changed";

fn vacuumed(id: &EntityId) -> String {
    format!("`{id}` no longer has the version that was last read")
}

/// `rows` with the columns of `marker`.
pub(super) fn in_place_of(marker: &LogicalPlan, rows: DataFrame) -> Result<LogicalPlan> {
    let rows = types::arrange(rows, marker.schema().fields())?.into_unoptimized_plan();
    let exprs = plans::columns(rows.schema()).zip(marker.schema().columns());
    let exprs = exprs.map(|(value, column)| plans::named(value, column)).collect();
    plans::project(rows, exprs)
}

async fn of_files(
    sources: &Sources,
    entity: &Entity,
    files: &[SourceFile],
    listed: &FileVersions,
) -> Result<Option<InputChange>> {
    let id = &entity.id;
    let present = file_versions(files);
    if let Some((key, _)) = listed.iter().find(|(key, version)| present.get(*key) != Some(version)) {
        return Err(needs_all(format!(
            "the file `{key}` of `{id}` has changed or is gone, and its earlier rows are not known"
        )));
    }
    let (old, new): (Vec<_>, Vec<_>) = files.iter().cloned().partition(|file| listed.contains_key(&file.key));
    if new.is_empty() {
        return Ok(None);
    }
    if old.is_empty() {
        return Err(needs_all(format!("`{id}` had no file until now")));
    }
    let columns = sources.files(entity, files.to_vec(), InferredType::default()).await?.columns;
    let inserted = sources.files(entity, new, columns.clone()).await?.rows;
    let old = sources.files(entity, old, columns).await?.rows;
    Ok(Some(InputChange { id: id.clone(), inserted, deleted: None, old: Some(old) }))
}

async fn of_table(
    sources: &Sources,
    entity: &Entity,
    table: &Table,
    version: u64,
    bytes: usize,
) -> Result<Option<InputChange>> {
    let id = &entity.id;
    let changes = Changes::since(table, version).await?.ok_or_else(|| needs_all(vacuumed(id)))?;
    if changes.is_empty() && !changes.redefined {
        return Ok(None);
    }
    if changes.vacuumed(table).await? {
        return Err(needs_all(vacuumed(id)));
    }
    let old = table.load(Some(version)).await.map_err(|_| needs_all(vacuumed(id)))?;
    if changes.redefined && old.layout()? != table.layout()? {
        return Err(needs_all(format!("the columns of `{id}` have changed")));
    }
    // Telling which rows of a rewritten file differ costs several times as much as reading them.
    if is_most_of((changes.removed_bytes() * COMPRESSION_RATIO * 4) as usize, bytes) {
        return Err(needs_all(MOST_HAS_CHANGED));
    }
    let (inserted, deleted) = changes.rows(table, &sources.session).await?;
    let has_old = has_files_of(table, &old).await?;
    let old = sources.whole(entity, &Contents::Table(old)).await?;
    Ok(Some(InputChange {
        id: id.clone(),
        inserted: sources.as_declared(entity, inserted)?,
        deleted: deleted.map(|rows| sources.as_declared(entity, rows)).transpose()?,
        old: has_old.then_some(old),
    }))
}

/// Whether the files of the version `old` are all still there.
async fn has_files_of(table: &Table, old: &Table) -> Result<bool> {
    let live: std::collections::HashSet<_> = table.files().into_iter().map(|file| file.path).collect();
    for file in old.files().iter().filter(|file| !live.contains(&file.path)) {
        if storage::found(table.store.head(&table.locate(&file.path)?).await)?.is_none() {
            return Ok(false);
        }
    }
    Ok(true)
}
