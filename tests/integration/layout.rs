//! The runtime's source keeps the shape that `docs/architecture.md` describes.

use std::collections::{BTreeMap, BTreeSet};

use crate::support::{checkout, files};

/// The path and text of each source file of the runtime.
fn sources() -> Vec<(String, String)> {
    let root = checkout().join("kindling-runtime/src");
    let paths = files(&root).into_iter().filter(|path| path.ends_with(".rs") && path != "lib.rs");
    paths.map(|path| (path.clone(), std::fs::read_to_string(root.join(path)).unwrap())).collect()
}

fn first_word(text: &str) -> &str {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
}

#[test]
fn a_folder_imports_only_those_above_it_in_the_map() {
    let map = std::fs::read_to_string(checkout().join("docs/architecture.md")).unwrap();
    let table = map.split("\n## ").find(|section| section.starts_with("The runtime's folders")).unwrap();
    let order: Vec<_> = table.lines().filter_map(|line| line.strip_prefix("| `")).map(first_word).collect();
    let position = |folder: &str| order.iter().position(|known| *known == folder);
    for (path, text) in sources() {
        let own = position(first_word(&path)).unwrap_or_else(|| panic!("{path} is not in the map"));
        let code = text.lines().filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join("\n");
        for rest in code.split("crate::").skip(1) {
            let group = rest.strip_prefix('{').and_then(|group| group.split_once('}'));
            let names = group.map_or(vec![rest], |(names, _)| names.split(',').map(str::trim).collect());
            for imported in names.into_iter().map(first_word) {
                assert!(position(imported).is_some_and(|other| other <= own), "{path} imports `crate::{imported}`");
            }
        }
    }
}

#[test]
fn a_type_has_its_methods_in_the_file_that_declares_it() {
    let mut strays: BTreeMap<String, BTreeSet<String>> = BTreeMap::new();
    for (path, text) in sources() {
        let inherent = text.lines().filter(|line| line.starts_with("impl") && !line.contains(" for "));
        for header in inherent {
            let name = first_word(header.trim_end_matches(['{', ' ']).rsplit_once(' ').unwrap().1);
            // The last is how `record!` declares the history's rows.
            let declarations = [format!("struct {name}"), format!("enum {name}"), format!("\n    {name} in ")];
            if !declarations.iter().any(|declaration| text.contains(declaration)) {
                strays.entry(name.to_owned()).or_default().insert(path.clone());
            }
        }
    }
    assert!(strays.is_empty(), "{strays:?}");
}
