//! Reads a list of a table's files, committed or not.
//!
//! delta-rs scans only what a snapshot holds. Rules and merges also read files that are merely
//! staged, and incremental pipes read removed ones, so plain files are scanned as Parquet here.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::stats::Precision;
use datafusion::common::{DFSchema, Result as EngineResult, ScalarValue, Statistics};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::ParquetRowSelection;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfigBuilder, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::datasource::table_schema::TableSchema;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{TableProviderFilterPushDown, TableType};
use datafusion::object_store::ObjectMeta;
use datafusion::parquet::arrow::RowNumber;
use datafusion::physical_optimizer::pruning::PruningPredicateBuilder;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::prelude::{DataFrame, Expr, SessionContext, lit};
use deltalake::kernel::Add;
use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt};
use kindling_base::delegate_async;
use kindling_base::error::Result;
use kindling_base::exec::frames;
use kindling_base::exec::profile::{self, Profile};
use kindling_base::exec::sizes::{self, COMPRESSION_RATIO};
use kindling_base::{storage, types};

use super::footer_check::CheckedReaders;
use super::stats::{self, Stats};
use super::{Layout, Table, partition, schema, vectors};

/// The column in which [`with_paths`] gives each row's file.
pub(crate) const PATH: &str = "__kindling_path";

/// The column in which it gives each row's position in its file, unless delta-rs reads the file.
pub(crate) const ROW: &str = "__kindling_row";

/// Below this many bytes of Parquet, another thread is not worth its start.
const BYTES_PER_THREAD: u64 = 1 << 20;

/// The rows of `files` in the columns of `layout`, each with its place in [`PATH`] and [`ROW`].
pub(crate) async fn with_paths(
    table: &Table,
    session: &SessionContext,
    layout: &Layout,
    files: Vec<Add>,
) -> Result<DataFrame> {
    let (with_snapshot, plain): (Vec<_>, Vec<_>) = files.into_iter().partition(|file| table.needs_snapshot(file));
    let mut fields = layout.schema.fields().to_vec();
    fields.push(Arc::new(Field::new(PATH, types::TEXT, true)));
    fields.push(Arc::new(Field::new(ROW, DataType::Int64, true)));
    let files =
        FileList { table: table.clone(), layout: layout.clone(), schema: Arc::new(Schema::new(fields)), files: plain };
    let plain = session.read_table(Arc::new(files))?;
    let mut parts = vec![plain.clone()];
    for file in with_snapshot {
        let path = lit(ScalarValue::Utf8View(Some(file.path.clone())));
        let rows = session.read_table(table.to_delta_table().table_provider().with_adds([file]).await?)?;
        let rows = types::arrange(rows, layout.schema.fields())?;
        parts.push(frames::with_columns(
            rows,
            vec![(PATH.into(), path), (ROW.into(), frames::null_of(&DataType::Int64)?)],
        )?);
    }
    Ok(frames::union(parts)?.unwrap_or(plain))
}

/// Some of a table's Parquet files, as a table that DataFusion can scan.
pub(crate) struct FileList {
    table: Table,
    layout: Layout,
    schema: SchemaRef,
    files: Vec<Add>,
}

impl FileList {
    /// What the log says of the files, if it gives their rows.
    pub(crate) fn profile(&self) -> Option<Profile> {
        let stats = Stats::new(&self.layout, &self.files);
        let range =
            |field: &FieldRef| profile::range(&stats.bounds(field.name(), false)?, &stats.bounds(field.name(), true)?);
        Some(Profile {
            rows: stats::rows(&self.files)?,
            ranges: self.layout.schema.fields().iter().map(range).collect(),
        })
    }

    /// The files that may hold a row which passes `filters`.
    fn prune(&self, session: &dyn Session, filters: &[Expr]) -> EngineResult<Vec<Add>> {
        let Some(filter) = conjunction(filters.iter().cloned()) else {
            return Ok(self.files.clone());
        };
        let filter = session.create_physical_expr(filter, &DFSchema::try_from(self.schema.clone())?)?;
        let pruning = PruningPredicateBuilder::new().with_file_schema(self.schema.clone()).build(filter);
        let keep = pruning.and_then(|pruning| pruning.prune(&Stats::new(&self.layout, &self.files)).ok());
        let kept = self.files.iter().enumerate().filter(|(at, _)| keep.as_ref().is_none_or(|keep| keep[*at]));
        Ok(kept.map(|(_, file)| file.clone()).collect())
    }

    /// Splits `files`, in their order, into groups of about the same size.
    async fn groups(&self, files: &[Add], constants: &[FieldRef], threads: usize) -> Result<Vec<FileGroup>> {
        let partitions = constants.iter().filter(|field| field.name() != PATH);
        let partitions = partitions.map(|field| partition::values(files, field.name(), field.data_type()));
        let partitions = partitions.collect::<Result<Vec<_>>>()?;
        let selections: Vec<_> = files.iter().map(|file| vectors::selection(&self.table, file)).collect();
        let selections: Vec<_> = futures::stream::iter(selections).buffered(16).try_collect().await?;
        let mut located = Vec::new();
        for (at, (file, selection)) in files.iter().zip(selections).enumerate() {
            let mut values = partitions
                .iter()
                .map(|values| ScalarValue::try_from_array(values, at))
                .collect::<EngineResult<Vec<_>>>()?;
            values.push(ScalarValue::Utf8View(Some(file.path.clone())));
            let meta = ObjectMeta {
                location: self.table.locate(&file.path)?,
                last_modified: chrono::DateTime::from_timestamp_millis(file.modification_time).unwrap_or_default(),
                size: file.size as u64,
                e_tag: None,
                version: None,
            };
            let whole = PartitionedFile::new_from_meta(meta).with_partition_values(values);
            located
                .push(selection.map(ParquetRowSelection::new).into_iter().fold(whole, PartitionedFile::with_extension));
        }
        let size = |file: &PartitionedFile| file.object_meta.size;
        let threads = (located.iter().map(size).sum::<u64>() / BYTES_PER_THREAD).clamp(1, threads as u64);
        Ok(sizes::split_by_size(&located, threads as usize, size)
            .into_iter()
            .map(|run| FileGroup::new(run.to_vec()))
            .collect())
    }
}

impl TableProvider for FileList {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn statistics(&self) -> Option<Statistics> {
        Some(sizes::statistics(
            &self.schema,
            self.files.iter().map(|file| (file.size as u64 * COMPRESSION_RATIO) as usize).sum(),
        ))
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> EngineResult<Vec<TableProviderFilterPushDown>> {
        Ok(vec![TableProviderFilterPushDown::Inexact; filters.len()])
    }

    delegate_async!(scan<'s, 'p, 'f>(
        session: &'s dyn Session, projection: Option<&'p Vec<usize>>, filters: &'f [Expr], limit: Option<usize>
    ) -> EngineResult<Arc<dyn ExecutionPlan>> => scan_files);
}

impl FileList {
    fn scan_files<'a>(
        &'a self,
        session: &'a dyn Session,
        projection: Option<&'a Vec<usize>>,
        filters: &'a [Expr],
        limit: Option<usize>,
    ) -> BoxFuture<'a, EngineResult<Arc<dyn ExecutionPlan>>> {
        Box::pin(async move {
            let projection = projection.cloned().unwrap_or_else(|| (0..self.schema.fields().len()).collect());
            projection.iter().try_for_each(|&at| schema::check_readable(&self.table, self.schema.field(at).name()))?;
            let mut files = self.prune(session, filters)?;
            files.retain(|file| file.deletion_vector.is_none() || stats::rows(std::slice::from_ref(file)) != Some(0));
            if files.is_empty() {
                return Ok(Arc::new(EmptyExec::new(Arc::new(self.schema.project(&projection)?))) as _);
            }
            // The scan puts the columns that are constant in a file last.
            let is_constant =
                |field: &FieldRef| field.name() == PATH || self.layout.partition_columns.contains(field.name());
            let (constants, stored): (Vec<_>, Vec<_>) =
                self.schema.fields().iter().filter(|field| field.name() != ROW).cloned().partition(is_constant);
            // A file's bounds leave out NaN, so by them a filter or a sort would pass over it.
            let mut options = session.table_options().parquet.clone();
            if projection.iter().any(|&at| self.schema.field(at).data_type().is_floating()) {
                options.global.pruning = false;
                options.global.enable_page_index = false;
            }
            let groups = self.groups(&files, &constants, session.config().target_partitions()).await?;
            let is_numbered = projection.iter().any(|&at| self.schema.field(at).name() == ROW);
            let row = is_numbered.then(|| Field::new(ROW, DataType::Int64, true).with_extension_type(RowNumber));
            let schema = TableSchema::builder(Arc::new(Schema::new(stored)))
                .with_table_partition_cols(constants)
                .with_virtual_columns(Vec::from_iter(row))
                .build();
            let projection = projection.iter().map(|&at| schema.table_schema().index_of(self.schema.field(at).name()));
            let projection = projection.collect::<Result<Vec<_>, _>>()?;
            let mut statistics = Statistics::new_unknown(schema.table_schema());
            statistics.num_rows = stats::rows(&files).map_or(Precision::Absent, |rows| Precision::Exact(rows as usize));
            let source = ParquetSource::new(schema)
                .with_table_parquet_options(options)
                .with_parquet_file_reader_factory(Arc::new(CheckedReaders::new(self.table.store.clone())));
            let config = FileScanConfigBuilder::new(storage::store_url(), Arc::new(source))
                .with_file_groups(groups)
                .with_statistics(statistics)
                .with_projection_indices(Some(projection))?
                .with_limit(limit);
            Ok(DataSourceExec::from_data_source(config.build()) as _)
        })
    }
}

/// Whether `scan` passes over deleted rows or numbers its rows. DataFusion leaves both out when it serializes a scan.
#[cfg(feature = "cluster")]
pub(crate) fn uses_positions(scan: &datafusion::datasource::physical_plan::FileScanConfig) -> bool {
    let mut files = scan.file_groups.iter().flat_map(FileGroup::iter);
    !scan.file_source().table_schema().virtual_columns().is_empty()
        || files.any(|file| file.extensions.get::<ParquetRowSelection>().is_some())
}

impl std::fmt::Debug for FileList {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} files of {}", self.files.len(), self.table)
    }
}
