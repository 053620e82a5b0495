//! A table's change data feed.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Fields};
use datafusion::common::ScalarValue;
use datafusion::prelude::{DataFrame, SessionContext, lit};
use deltalake::delta_datafusion::DeltaCdfTableProvider;
use kindling_base::error::{ErrorKind, Result};
use kindling_base::exec::frames;
use kindling_base::types;

use super::Table;

pub(crate) const PROPERTY: &str = "delta.enableChangeDataFeed";
const CHANGE_TYPE: &str = "_change_type";
const COMMIT_VERSION: &str = "_commit_version";

pub(crate) fn is_enabled(table: &Table) -> bool {
    table.properties().get(PROPERTY).is_some_and(|value| value.eq_ignore_ascii_case("true"))
}

/// Refuses `columns` that a feed would hide. `setting` is the table's value of [`PROPERTY`].
pub(crate) fn check_columns(setting: Option<&String>, columns: &Fields) -> Result<()> {
    let is_reserved = |name: &&String| {
        [CHANGE_TYPE, COMMIT_VERSION, "_commit_timestamp"].iter().any(|reserved| name.eq_ignore_ascii_case(reserved))
    };
    let is_on = setting.is_some_and(|value| value.eq_ignore_ascii_case("true"));
    match columns.iter().map(|column| column.name()).find(is_reserved) {
        Some(name) if is_on => Err(ErrorKind::Refused.error(format!(
            "the table has a change data feed, which adds a column `{name}` of its own; rename yours, or switch off `{PROPERTY}`"
        ))),
        _ => Ok(()),
    }
}

/// The changes to `table` from version `first` up to its snapshot's version.
pub(crate) async fn read(table: &Table, session: &SessionContext, first: u64) -> Result<DataFrame> {
    let own = table.layout()?.map(|layout| layout.schema.fields().to_vec()).unwrap_or_default();
    let added = [Field::new(CHANGE_TYPE, types::TEXT, true), Field::new(COMMIT_VERSION, DataType::Int64, true)];
    let fields: Fields = own.into_iter().chain(added.map(Arc::new)).collect();
    let feed = table
        .to_delta_table()
        .scan_cdf()
        .with_starting_version(first)
        .with_ending_version(table.version().unwrap_or(first));
    types::arrange(session.read_table(Arc::new(DeltaCdfTableProvider::try_new(feed)?))?, &fields)
}

/// The table's `rows`, as a feed in which this version inserted them all.
pub(crate) fn as_inserts(table: &Table, rows: DataFrame) -> Result<DataFrame> {
    if !is_enabled(table) {
        return Err(ErrorKind::Refused
            .error(format!("{table} has no change feed; set `{PROPERTY}` on it, or remove `changes`")));
    }
    let insert = ScalarValue::Utf8View(Some("insert".into()));
    let version = table.version().unwrap_or(0) as i64;
    frames::with_columns(rows, vec![(CHANGE_TYPE.into(), lit(insert)), (COMMIT_VERSION.into(), lit(version))])
}
