//! Checks that each table has a folder to itself. Two in one would overwrite each other, and `maintain` deletes what
//! a table does not name.

use std::collections::HashMap;

use datafusion::object_store::path::Path;
use kindling_base::error::Result;
use kindling_base::storage;
use kindling_core::entity::Entity;
use kindling_core::export::ExportFormat;
use kindling_core::source::{Format, Source};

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
        let source = entity.source().filter(|source| source.format.is_stored() && source.format != Format::Delta)?;
        overlap(&format!("`{}`", entity.id), &storage::resolved(storage::locate(&source.path).ok()?))
    });
    let mut problems: Vec<_> = written.iter().filter_map(|(name, root)| overlap(name, root)).chain(read).collect();
    let mut exported = HashMap::new();
    for (entity, export) in
        project.graph.entities().flat_map(|entity| entity.exports.iter().map(move |own| (entity, own)))
    {
        let name = format!("the export of `{}`", entity.id);
        let file = export.format.is_file().then(|| storage::locate(&export.place)).transpose()?.map(storage::resolved);
        problems.extend(
            file.as_ref().and_then(|file| overlap(&name, file).or_else(|| overwritten_source(project, entity, file))),
        );
        let place = file.map_or_else(|| export.to_string(), |file| file.to_string());
        // A topic may take the rows of several tables.
        if let Some(other) = exported.insert(place, &entity.id).filter(|_| export.format != ExportFormat::Kafka) {
            problems.push(format!("{name} and that of `{other}` both write {export}; give each its own"));
        }
    }
    Ok(problems)
}

/// The problem, if exporting `table` to `file` would overwrite a source, or add a file to its folder.
fn overwritten_source(project: &Project, table: &Entity, file: &Path) -> Option<String> {
    let holds_file = |source: &Source| {
        source.format.is_stored()
            && storage::locate(&source.path).is_ok_and(|own| file.prefix_matches(&storage::resolved(own)))
    };
    let source = project.graph.entities().find(|entity| entity.source().is_some_and(holds_file))?;
    let path = storage::display_path(file);
    Some(format!("`{}` is exported to {path}, where `{}` is read from; export it elsewhere", table.id, source.id))
}
