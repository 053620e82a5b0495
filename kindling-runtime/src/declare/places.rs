//! Checks that each table has a folder to itself. Two in one would overwrite each other, and `maintain` deletes what
//! a table does not name.

use std::collections::HashMap;

use datafusion::object_store::path::Path;
use kindling_base::error::Result;
use kindling_base::storage;
use kindling_core::source::Format;

use super::Project;

pub(super) fn problems(project: &Project) -> Result<Vec<String>> {
    // A place that cannot be located is an error where it is used.
    let tables = project.graph.entities().filter(|entity| entity.is_table());
    let tables = tables.filter_map(|entity| Some((format!("`{}`", entity.id), project.root(entity).ok()?)));
    let own = [("the history".to_owned(), project.own_root()?), ("the quarantine".to_owned(), project.quarantines()?)];
    let written: Vec<_> = own.into_iter().chain(tables).map(|(name, root)| (name, storage::resolved(root))).collect();
    let owners: HashMap<_, _> = written.iter().rev().map(|(name, root)| (root.as_ref(), name)).collect();
    let overlap = |name: &String, place: &Path| {
        let path = place.as_ref();
        let folders = path.match_indices('/').map(|(end, _)| &path[..end]).chain([path]);
        let owner = folders.filter_map(|folder| owners.get(folder)).find(|owner| **owner != name)?;
        Some(format!(
            "{name} is at {}, which is in the folder of {owner}; give one of them another `path`",
            storage::display_path(place)
        ))
    };
    // A Delta source may be one of these tables, and `maintain` knows any other by its log.
    let read = project.graph.entities().filter_map(|entity| {
        let source =
            entity.source().filter(|source| !source.format.is_connected() && source.format != Format::Delta)?;
        overlap(&format!("`{}`", entity.id), &storage::resolved(storage::locate(&source.path).ok()?))
    });
    Ok(written.iter().filter_map(|(name, root)| overlap(name, root)).chain(read).collect())
}
