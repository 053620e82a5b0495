//! Refuses a data file whose footer counts no rows though its row groups have some. The reader would find it empty.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::Result as EngineResult;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::ParquetFileReaderFactory;
use datafusion::datasource::physical_plan::parquet::DefaultParquetFileReaderFactory;
use datafusion::object_store::path::Path;
use datafusion::parquet::arrow::arrow_reader::ArrowReaderOptions;
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::errors::{ParquetError, Result};
use datafusion::parquet::file::metadata::ParquetMetaData;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::future::BoxFuture;
use kindling_base::storage::{self, Store};

#[derive(Debug)]
pub(super) struct CheckedReaders(DefaultParquetFileReaderFactory);

impl CheckedReaders {
    pub(super) fn new(store: Store) -> Self {
        Self(DefaultParquetFileReaderFactory::new(store))
    }
}

impl ParquetFileReaderFactory for CheckedReaders {
    fn create_reader(
        &self,
        partition: usize,
        file: PartitionedFile,
        footer_size: Option<usize>,
        metrics: &ExecutionPlanMetricsSet,
    ) -> EngineResult<Box<dyn AsyncFileReader + Send>> {
        let path = file.object_meta.location.clone();
        Ok(Box::new(CheckedReader { path, inner: self.0.create_reader(partition, file, footer_size, metrics)? }))
    }
}

struct CheckedReader {
    path: Path,
    inner: Box<dyn AsyncFileReader + Send>,
}

impl AsyncFileReader for CheckedReader {
    fn get_bytes(&mut self, range: Range<u64>) -> BoxFuture<'_, Result<Bytes>> {
        self.inner.get_bytes(range)
    }

    fn get_byte_ranges(&mut self, ranges: Vec<Range<u64>>) -> BoxFuture<'_, Result<Vec<Bytes>>> {
        self.inner.get_byte_ranges(ranges)
    }

    fn get_metadata<'a>(
        &'a mut self,
        options: Option<&'a ArrowReaderOptions>,
    ) -> BoxFuture<'a, Result<Arc<ParquetMetaData>>> {
        Box::pin(async move {
            let footer = self.inner.get_metadata(options).await?;
            if footer.file_metadata().num_rows() <= 0 && footer.row_groups().iter().any(|group| group.num_rows() > 0) {
                return Err(ParquetError::General(format!(
                    "the footer of {} counts no rows, though it has some; have the table's writer compact it",
                    storage::display_path(&self.path)
                )));
            }
            Ok(footer)
        })
    }
}
