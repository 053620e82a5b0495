//! Some of a source's files, for another process to read.

use std::sync::Arc;

use datafusion::arrow::datatypes::Fields;
use kindling_base::error::Result;
use kindling_base::exec::feed::Feed;
use kindling_base::exec::remote::{InputSplit, TaskEnvironment};
use kindling_base::exec::sizes;
use kindling_core::id::EntityId;
use kindling_core::source::{Format, OnMalformed, ReadOptions};
use serde::{Deserialize, Serialize};

use crate::files::feed::FileFeed;
use crate::files::inspection::{FileInspection, InspectionKind};
use crate::files::listing::SourceFile;
use crate::format::FileFormat;
use crate::options::Options;
use crate::scan::Scan;

/// Some files of a source, with all that another process needs to read or inspect them.
#[derive(Clone, Serialize, Deserialize)]
pub struct FileSplit {
    entity: String,
    format: Format,
    on_malformed: OnMalformed,
    options: ReadOptions,
    fields: Fields,
    declared: bool,
    files: Vec<SourceFile>,
    work: SplitWork,
}

/// What to do with the files of a split.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum SplitWork {
    Rows(RowGroupRange),
    FileInspection(InspectionKind),
}

/// One of `count` equal ranges of a file's row groups. A text file is never divided, since only the text before a cut
/// tells whether the cut lies inside quotes.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct RowGroupRange {
    index: usize,
    count: usize,
}

impl RowGroupRange {
    pub const WHOLE: Self = Self { index: 0, count: 1 };

    pub(crate) fn contains(self, group: usize, groups: usize) -> bool {
        self.count == 1 || group * self.count / groups == self.index
    }
}

/// Divides the rows of `files` into about `count` splits, in their order.
pub(crate) fn of_rows(
    scan: &Scan,
    format: &dyn FileFormat,
    files: &[SourceFile],
    count: usize,
) -> Vec<Box<dyn InputSplit>> {
    let bytes_per_split = files.iter().map(SourceFile::weight).sum::<u64>() / count as u64 + 1;
    let range_count = |run: &[SourceFile]| {
        if !format.has_row_groups() {
            return 1;
        }
        (run.iter().map(SourceFile::weight).sum::<u64>() as f64 / bytes_per_split as f64).round().max(1.0) as usize
    };
    let splits = sizes::split_by_size(files, count, SourceFile::weight).into_iter().flat_map(|run| {
        let count = range_count(run);
        (0..count).map(move |index| FileSplit::boxed(scan, run, SplitWork::Rows(RowGroupRange { index, count })))
    });
    splits.collect()
}

impl FileSplit {
    pub(crate) fn boxed(scan: &Scan, files: &[SourceFile], work: SplitWork) -> Box<dyn InputSplit> {
        Box::new(Self {
            entity: scan.entity.to_string(),
            format: scan.format,
            on_malformed: scan.on_malformed,
            options: scan.options.given.clone(),
            fields: scan.fields.clone(),
            declared: scan.declared,
            files: files.to_vec(),
            work,
        })
    }
}

impl InputSplit for FileSplit {
    fn open(&self, TaskEnvironment { store, runtime, warnings, .. }: TaskEnvironment) -> Result<Arc<dyn Feed>> {
        let Self { entity, format, on_malformed, options, fields, declared, files, work } = self.clone();
        let entity = EntityId::checked(&entity);
        let options = Options::resolve(&options)?;
        let scan = Scan { entity, format, on_malformed, options, fields, declared, store, runtime, warnings };
        Ok(match work {
            SplitWork::Rows(row_groups) => Arc::new(FileFeed::new(scan, files, row_groups)?),
            SplitWork::FileInspection(kind) => Arc::new(FileInspection { kind, scan: Arc::new(scan), files }),
        })
    }
}
