//! A table's change data feed.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Fields};
use datafusion::common::ScalarValue;
use datafusion::prelude::{DataFrame, SessionContext, lit};
use deltalake::delta_datafusion::DeltaCdfTableProvider;

use super::Table;
use crate::engine::frames;
use crate::error::{Kind, Result};
use crate::types;

pub(crate) const PROPERTY: &str = "delta.enableChangeDataFeed";
const CHANGE_TYPE: &str = "_change_type";
const COMMIT_VERSION: &str = "_commit_version";

impl Table {
    pub(crate) fn has_change_feed(&self) -> bool {
        self.properties().get(PROPERTY).is_some_and(|value| value.eq_ignore_ascii_case("true"))
    }

    /// The changes from version `first` to this snapshot's.
    pub(crate) async fn change_feed(&self, session: &SessionContext, first: u64) -> Result<DataFrame> {
        let own = self.layout()?.map(|layout| layout.schema.fields().to_vec()).unwrap_or_default();
        let added = [Field::new(CHANGE_TYPE, types::TEXT, true), Field::new(COMMIT_VERSION, DataType::Int64, true)];
        let fields: Fields = own.into_iter().chain(added.map(Arc::new)).collect();
        let feed =
            self.handle().scan_cdf().with_starting_version(first).with_ending_version(self.version().unwrap_or(first));
        types::arrange(session.read_table(Arc::new(DeltaCdfTableProvider::try_new(feed)?))?, &fields)
    }

    /// The table's `rows`, as a feed in which this version inserted them all.
    pub(crate) fn as_inserts(&self, rows: DataFrame) -> Result<DataFrame> {
        if !self.has_change_feed() {
            return Err(
                Kind::Refused.error(format!("{self} has no change feed; set `{PROPERTY}` on it, or remove `changes`"))
            );
        }
        let (insert, version) = (ScalarValue::Utf8View(Some("insert".into())), self.version().unwrap_or(0) as i64);
        frames::with_columns(rows, vec![(CHANGE_TYPE.into(), lit(insert)), (COMMIT_VERSION.into(), lit(version))])
    }
}
