//! The temporary folder in which a case runs.

use std::io::Write;
use std::path::{Component, Path, PathBuf};

use tempfile::TempDir;

use crate::Result;

pub struct Folder(TempDir);

impl Folder {
    /// Its name has a space, so that every case also shows that such a path works.
    pub fn new() -> Result<Self> {
        Ok(Self(TempDir::with_prefix("case ")?))
    }

    pub fn root(&self) -> &Path {
        self.0.path()
    }

    /// Refuses a path that leads out of the folder, so that a typo cannot write or remove anything else.
    pub fn path(&self, relative: &str) -> Result<PathBuf> {
        if !Path::new(relative).components().all(|component| matches!(component, Component::Normal(_))) {
            return Err(format!("`{relative}` is not a path within the case's folder").into());
        }
        Ok(self.root().join(relative))
    }

    pub fn write(&self, relative: &str, content: &[u8]) -> Result<()> {
        let path = self.path(relative)?;
        path.parent().map_or(Ok(()), std::fs::create_dir_all)?;
        Ok(std::fs::write(path, content)?)
    }

    pub fn append(&self, relative: &str, content: &[u8]) -> Result<()> {
        Ok(std::fs::File::options().append(true).open(self.path(relative)?)?.write_all(content)?)
    }

    pub fn remove(&self, relative: &str) -> Result<()> {
        let path = self.path(relative)?;
        Ok(if path.is_dir() { std::fs::remove_dir_all(path) } else { std::fs::remove_file(path) }?)
    }

    /// Counts the files below a folder. Those of the history, which every run adds to, are left out.
    pub fn count_files(&self, relative: &str, ending: &str) -> Result<usize> {
        let files = files_below(&self.path(relative)?)?;
        Ok(files.iter().filter(|file| file.ends_with(ending) && !file.starts_with("kindling/")).count())
    }
}

/// The files below `root`, sorted, by their paths from it. A folder that does not exist has none.
pub fn files_below(root: &Path) -> Result<Vec<String>> {
    let mut files = Vec::new();
    if root.exists() {
        for entry in std::fs::read_dir(root)? {
            let entry = entry?;
            let name = entry.file_name().to_string_lossy().into_owned();
            if entry.file_type()?.is_dir() {
                files.extend(files_below(&entry.path())?.into_iter().map(|file| format!("{name}/{file}")));
            } else {
                files.push(name);
            }
        }
    }
    files.sort();
    Ok(files)
}
