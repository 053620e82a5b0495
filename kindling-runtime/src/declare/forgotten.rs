//! Finds the files of pipes that are no part of the program, because their `mod` line was forgotten.

use std::path::{Path, PathBuf};

use regex::Regex;

use super::Project;
use super::registry::Registration;

/// A warning for each such file. There are none unless the program runs in the folder of its crate, or through Cargo.
pub(crate) fn warnings(project: &Project) -> Vec<String> {
    let packages = project.graph.pipes().iter().map(|pipe| pipe.package).chain(project.setup.package);
    let packages: Vec<_> = packages.map(|(name, _)| format!("name = \"{name}\"")).collect();
    let is_own = |root: &PathBuf| {
        let manifest = std::fs::read_to_string(root.join("Cargo.toml")).unwrap_or_default();
        manifest.lines().any(|line| packages.iter().any(|package| line.trim_start().starts_with(package)))
    };
    let roots = [std::env::current_dir().ok(), std::env::var_os("CARGO_MANIFEST_DIR").map(PathBuf::from)];
    let Some(root) = roots.into_iter().flatten().find(is_own) else { return Vec::new() };
    let mut sources = Vec::new();
    read_sources(&root, Path::new("src"), &mut sources);
    sources.sort();
    let is_compiled =
        |path: &Path| inventory::iter::<Registration>.into_iter().any(|item| Path::new(item.file).ends_with(path));
    let forgotten = sources.iter().filter(|(path, text)| has_pipes(text) && !is_compiled(path));
    let warning = |(path, _): &(PathBuf, String)| {
        let module = undeclared_module(path, &sources)?;
        Some(format!("{} has pipes, but is no part of the program; add `mod {module};`", path.display()))
    };
    forgotten.filter_map(warning).collect()
}

/// Adds the path from `root` and the text of each Rust file below `folder`.
fn read_sources(root: &Path, folder: &Path, sources: &mut Vec<(PathBuf, String)>) {
    for entry in std::fs::read_dir(root.join(folder)).into_iter().flatten().flatten() {
        let path = folder.join(entry.file_name());
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            read_sources(root, &path, sources);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            sources.extend(std::fs::read_to_string(entry.path()).ok().map(|text| (path, text)));
        }
    }
}

fn has_pipes(text: &str) -> bool {
    text.lines().map(str::trim_start).any(|line| line.starts_with("#[pipe(") || line.starts_with("#[kindling::pipe("))
}

/// The first module on the way to `path` that no file declares. One that is declared may be switched off on purpose,
/// and the root of another program needs no declaration.
fn undeclared_module(path: &Path, sources: &[(PathBuf, String)]) -> Option<String> {
    let path = path.with_extension("");
    let modules: Vec<_> = path.iter().skip(1).map(|name| name.to_string_lossy()).filter(|name| name != "mod").collect();
    if ["main", "lib", "bin"].contains(&&**modules.first()?) {
        return None;
    }
    let is_declared = |name: &str| {
        let name = regex::escape(name);
        let declaration =
            Regex::new(&format!(r#"(?m)^[^/\n]*(\bmod\s+(r#)?{name}\b|"[^"\n]*\b{name}(/[^"\n]*|\.rs)")"#));
        declaration.is_ok_and(|declaration| sources.iter().any(|(_, text)| declaration.is_match(text)))
    };
    modules.into_iter().find(|name| !is_declared(name)).map(String::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_missing_declaration_is_named() {
        let main = "pub mod silver;\n#[cfg(test)] mod tests;\n// mod gold;\n#[path = \"old.rs\"] mod legacy;";
        let sources = [("src/main.rs".into(), main.into()), ("src/gold/mod.rs".into(), "mod spend;".into())];
        let missing = |path: &str| undeclared_module(Path::new(path), &sources);
        assert_eq!(missing("src/gold/spend.rs").as_deref(), Some("gold"));
        assert_eq!(missing("src/silver/orders.rs").as_deref(), Some("orders"));
        for fine in ["src/silver/mod.rs", "src/tests.rs", "src/old.rs", "src/bin/other.rs", "src/lib.rs"] {
            assert_eq!(missing(fine), None, "{fine}");
        }
    }
}
