//! A scan of files in memory, for the unit tests.

use std::io::Write;
use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::Field;
use datafusion::object_store::ObjectStoreExt;
use kindling_base::error::Result;
use kindling_base::exec::feed::Feed;
use kindling_base::types;
use kindling_base::warnings::Warnings;
use kindling_core::id::EntityId;
use kindling_core::source::{Format, OnMalformed};
use tokio::runtime::Runtime;

use crate::files::listing::SourceFile;
use crate::{FileFeed, InferredType, Options, Scan, infer};

/// A zip archive of files with these names and contents.
pub(crate) fn zipped(files: &[(impl AsRef<str>, impl AsRef<[u8]>)]) -> Vec<u8> {
    let mut writer = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    for (name, content) in files {
        writer.start_file(name.as_ref(), zip::write::SimpleFileOptions::default()).unwrap();
        writer.write_all(content.as_ref()).unwrap();
    }
    writer.finish().unwrap().into_inner()
}

impl Scan {
    /// A scan with no options. It counts as declared if it has `fields`.
    pub(crate) fn for_test(format: Format, fields: Vec<Field>) -> Self {
        static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());
        Self {
            entity: EntityId::checked("raw.orders"),
            format,
            on_malformed: OnMalformed::Fail,
            options: Options::resolve(&Default::default()).unwrap(),
            declared: !fields.is_empty(),
            fields: fields.into(),
            store: Arc::new(datafusion::object_store::memory::InMemory::new()),
            runtime: RUNTIME.handle().clone(),
            warnings: Warnings::default(),
        }
    }

    /// Puts a file in the scan's store.
    pub(crate) fn put_test_file(&self, key: &str, content: impl AsRef<[u8]>) -> SourceFile {
        let path = key.into();
        self.runtime.block_on(self.store.put(&path, content.as_ref().to_vec().into())).unwrap();
        let meta = self.runtime.block_on(self.store.head(&path)).unwrap();
        SourceFile { key: key.into(), display_path: key.into(), meta, member: None }
    }

    /// Sets options as a user would.
    pub(crate) fn with(mut self, options: &[(&str, &str)]) -> Self {
        let mut source = kindling_core::source::Source::new(self.format);
        options.iter().for_each(|(key, value)| source.set(key, &[(*value).to_owned()]).unwrap());
        self.options = Options::resolve(&source.options).unwrap();
        self
    }

    /// Reads one file as a run would. It gives the names and then the rows, with `|` between values and `-` for null.
    pub(crate) fn read_test_file(&self, key: &str, content: impl AsRef<[u8]>) -> Result<String> {
        let file = self.put_test_file(key, content);
        let mut scan = self.clone();
        if !scan.declared {
            scan.fields = infer::columns(self, vec![infer::file_columns(self, &file)?], InferredType::Nothing)?.0;
        }
        let names: Vec<_> = scan.fields.iter().map(|field| field.name().clone()).collect();
        let mut lines = vec![names.join("|")];
        let feed = Arc::new(FileFeed::new(scan, vec![file], crate::split::RowGroupRange::WHOLE)?);
        for piece in feed.pieces((0..names.len()).collect()) {
            for batch in piece? {
                let batch = batch?;
                let show = |column: &ArrayRef, row| {
                    if column.is_null(row) { "-".into() } else { types::display_value(column, row) }
                };
                let line = |row| batch.columns().iter().map(|column| show(column, row)).collect::<Vec<_>>().join("|");
                lines.extend((0..batch.num_rows()).map(line));
            }
        }
        Ok(lines.join(" / "))
    }

    /// Checks that a file gives `expected`, and a warning with the words `warning`, or no warning if that is empty.
    #[track_caller]
    pub(crate) fn check_read(&self, key: &str, content: impl AsRef<[u8]>, expected: &str, warning: &str) {
        assert_eq!(self.read_test_file(key, content).unwrap_or_else(|error| error.to_string()), expected);
        let warnings = self.warnings.take().join("\n");
        assert!(warnings.contains(warning) && warnings.is_empty() == warning.is_empty(), "{warnings}");
    }

    #[track_caller]
    pub(crate) fn check_refused(&self, key: &str, content: impl AsRef<[u8]>, words: &str) {
        let message = self.read_test_file(key, content).unwrap_err().to_string();
        assert!(message.contains(words), "{message}");
        self.warnings.take();
    }
}
