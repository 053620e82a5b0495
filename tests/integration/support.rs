//! A temporary warehouse, and short ways to fill it and to look at it.

use std::path::{Path, PathBuf};

use kindling::arrow::util::display::{ArrayFormatter, FormatOptions};
use kindling::deltalake::{self, DeltaTable};
use kindling::prelude::*;
use tempfile::TempDir;

/// Declares a pipeline and its test in a module of their own.
///
/// `$lake` is a [`Lake`] for that module's pipes.
macro_rules! case {
    ($name:ident { $($item:item)* } async |$lake:ident| $body:block) => {
        mod $name {
            #[allow(unused_imports)]
            use {super::*, crate::support::*, kindling::prelude::*};

            $($item)*

            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            async fn test() {
                let $lake = Lake::new(module_path!());
                $body
            }
        }
    };
}
pub(crate) use case;

/// A folder with a warehouse. The sources `raw.a`, `raw.b` and `raw.c` are its folders `a`, `b` and `c`.
pub struct Lake {
    folder: TempDir,
    module: String,
}

impl Lake {
    pub fn new(module: &str) -> Self {
        Self { folder: TempDir::with_prefix("lake ").unwrap(), module: module.to_owned() }
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.folder.path().join(relative)
    }

    pub fn put(&self, relative: &str, content: impl AsRef<[u8]>) {
        let path = self.path(relative);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, content).unwrap();
    }

    pub fn remove(&self, relative: &str) {
        let path = self.path(relative);
        if path.is_dir() { std::fs::remove_dir_all(path) } else { std::fs::remove_file(path) }.unwrap();
    }

    /// Writes the entries that go under `kindling:`.
    pub fn settings(&self, yaml: &str) {
        self.put(
            "settings.yaml",
            format!("kindling:\n{}", yaml.lines().map(|line| format!("  {line}\n")).collect::<String>()),
        );
    }

    pub fn pipeline(&self) -> Pipeline {
        self.pipeline_of(&self.module)
    }

    /// The pipeline of another module on the same folders, as after a change of code.
    pub fn pipeline_of(&self, module: &str) -> Pipeline {
        let mut pipeline = Pipeline::discover_in(module).unwrap().warehouse(self.path("warehouse"));
        for name in ["a", "b", "c"].into_iter().filter(|name| self.path(name).exists()) {
            pipeline = pipeline.source(format!("raw.{name}"), self.path(name));
        }
        if self.path("settings.yaml").exists() { pipeline.settings(self.path("settings.yaml")) } else { pipeline }
    }

    pub async fn try_run(&self, run: Run) -> Report {
        self.pipeline().run(run).await.unwrap()
    }

    /// Runs every pipe, and none may fail.
    pub async fn run(&self) -> Report {
        succeeded(self.try_run(Run::all()).await)
    }

    /// Runs every pipe, and gives the message of the first that fails.
    pub async fn failure(&self) -> String {
        failure(&self.try_run(Run::all()).await)
    }

    /// The rows of a query, sorted, as `1,a 2,b`.
    pub async fn query(&self, sql: &str) -> String {
        rows(self.pipeline().sql(sql).await.unwrap()).await
    }

    /// The table at `relative` in the warehouse, opened by delta-rs alone.
    pub async fn table(&self, relative: &str) -> DeltaTable {
        open(&self.path("warehouse").join(relative)).await
    }

    pub async fn version(&self, relative: &str) -> Option<u64> {
        if self.path("warehouse").join(relative).join("_delta_log").exists() {
            self.table(relative).await.version()
        } else {
            None
        }
    }

    /// Some columns of a table as delta-rs reads it.
    pub async fn stored(&self, relative: &str, columns: &str) -> String {
        let session = deltalake::delta_datafusion::create_session().into_inner();
        session.register_table("stored", self.table(relative).await.table_provider().await.unwrap()).unwrap();
        rows(session.sql(&format!("select {columns} from stored")).await.unwrap()).await
    }

    /// Some columns of a pipe's open quarantined rows.
    pub async fn open_rows(&self, pipe: &str, columns: &[&str]) -> String {
        let mut all = Vec::new();
        for table in self.pipeline().quarantined(pipe).await.unwrap() {
            all.extend(lines(table.open.select(columns.iter().copied().map(ident)).unwrap()).await);
        }
        all.sort();
        all.join(" ")
    }

    /// The files below a folder, by their paths from it. Those of the history, which every run adds to, are left out.
    pub fn files(&self, relative: &str) -> Vec<String> {
        files(&self.path(relative)).into_iter().filter(|file| !file.starts_with("kindling/")).collect()
    }
}

pub fn files(root: &Path) -> Vec<String> {
    let mut found = Vec::new();
    let mut folders = vec![root.to_owned()];
    while let Some(folder) = folders.pop() {
        for path in std::fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path()) {
            if path.is_dir() {
                folders.push(path);
            } else {
                found.push(path.strip_prefix(root).unwrap().to_string_lossy().into_owned());
            }
        }
    }
    found.sort();
    found
}

pub async fn open(path: &Path) -> DeltaTable {
    deltalake::open_table(url::Url::from_directory_path(path).unwrap()).await.unwrap()
}

/// The checkout, read at run time since checkouts may share a target folder.
pub fn checkout() -> PathBuf {
    std::env::var_os("CARGO_MANIFEST_DIR").map_or_else(|| std::env::current_dir().unwrap(), PathBuf::from)
}

/// Each row as text, in the frame's order.
pub async fn lines(frame: DataFrame) -> Vec<String> {
    let options = FormatOptions::new().with_null("-");
    let mut lines = Vec::new();
    for batch in frame.collect().await.unwrap() {
        let columns: Vec<_> =
            batch.columns().iter().map(|column| ArrayFormatter::try_new(column, &options).unwrap()).collect();
        lines.extend(
            (0..batch.num_rows())
                .map(|row| columns.iter().map(|column| column.value(row).to_string()).collect::<Vec<_>>().join(",")),
        );
    }
    lines
}

pub async fn rows(frame: DataFrame) -> String {
    let mut lines = lines(frame).await;
    lines.sort();
    lines.join(" ")
}

#[track_caller]
pub fn succeeded(report: Report) -> Report {
    let failures =
        report.pipes.iter().filter(|pipe| pipe.status == Status::Failed).map(|pipe| (&pipe.id, &pipe.message));
    assert!(report.succeeded(), "{:?} {:?}", failures.collect::<Vec<_>>(), checks(&report));
    report
}

#[track_caller]
pub fn failure(report: &Report) -> String {
    let failed = report.pipes.iter().find(|pipe| pipe.status == Status::Failed);
    failed.and_then(|pipe| pipe.message.clone()).unwrap_or_else(|| panic!("no pipe failed: {}", statuses(report)))
}

/// Each pipe's status, as `a:succeeded b:skipped`.
pub fn statuses(report: &Report) -> String {
    let mut statuses: Vec<_> = report.pipes.iter().map(|pipe| format!("{}:{}", pipe.id, pipe.status)).collect();
    statuses.sort();
    statuses.join(" ")
}

/// Each check, as `range(a) warning 2/10`.
pub fn checks(report: &Report) -> Vec<String> {
    report
        .all_checks()
        .map(|check| format!("{} {} {}/{}", check.name, check.status, check.rows_failed, check.rows_checked))
        .collect()
}

/// The rows that a pipe wrote, dropped and quarantined.
pub fn counts(report: &Report, pipe: &str) -> (u64, u64, u64) {
    let pipe = report.pipe(pipe).unwrap();
    (pipe.rows_written, pipe.rows_dropped, pipe.rows_quarantined)
}

#[track_caller]
pub fn assert_has(text: impl ToString, parts: &[&str]) {
    let text = text.to_string();
    for part in parts {
        assert!(text.contains(part), "`{part}` is not in: {text}");
    }
}

/// A CSV file with a header and one line for each item.
pub fn csv<T>(header: &str, items: impl IntoIterator<Item = T>, line: impl Fn(T) -> String) -> String {
    std::iter::once(header.to_owned()).chain(items.into_iter().map(line)).map(|line| line + "\n").collect()
}

/// A Delta table at `path` for delta-rs to write, as someone else would. It need not exist.
pub async fn foreign(path: &Path) -> DeltaTable {
    std::fs::create_dir_all(path).unwrap();
    DeltaTable::try_from_url(url::Url::from_directory_path(path).unwrap()).await.unwrap()
}
