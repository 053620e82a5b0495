//! What an exported table holds. It is kept in the table `_kindling_exports`, in the same schema.

use kindling_base::error::Result;
use kindling_connectors::export::Position;
use serde::{Deserialize, Serialize};
use tokio_postgres::Client;
use tokio_postgres::types::Type;

use crate::postgres::catalog::Table;
use crate::postgres::connect::explain;

/// Users' databases hold it as JSON, so a field may be added with a default, and none renamed.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Record {
    pub(super) entity: String,
    pub(super) location: String,
    pub(super) position: Option<Position>,
    /// Whether Kindling created the table. Otherwise it was empty when the export began.
    pub(super) is_created: bool,
    /// How many rows the export has left in it.
    pub(super) rows: i64,
    /// The name and the SQL type of each column that was ever exported.
    pub(super) columns: Vec<(String, String)>,
    pub(super) key: Vec<String>,
}

impl Record {
    pub(super) async fn load(client: &Client, table: &Table) -> Result<Option<Self>> {
        let (records, true) = records_of(client, table).await? else { return Ok(None) };
        let query = format!("SELECT record::text FROM {records} WHERE exported = $1");
        let found = client.query_typed(&query, &[(&table.oid, Type::OID)]).await.map_err(explain)?;
        Ok(found.first().map(|row| serde_json::from_str(row.get(0))).transpose()?)
    }

    pub(super) async fn save(&self, client: &Client, table: &Table) -> Result<()> {
        let (records, exists) = records_of(client, table).await?;
        if !exists {
            super::lock(client, &records).await?;
            // A `regclass` follows a table through a rename and a dump, and does not pass to a new one of its name.
            let create =
                format!("CREATE TABLE IF NOT EXISTS {records} (exported regclass PRIMARY KEY, record jsonb NOT NULL)");
            client.batch_execute(&create).await.map_err(explain)?;
        }
        let statement = format!(
            "INSERT INTO {records} VALUES ($1, $2::jsonb) ON CONFLICT (exported) DO UPDATE SET record = excluded.record"
        );
        let json = serde_json::to_string(self)?;
        client.query_typed(&statement, &[(&table.oid, Type::OID), (&json, Type::TEXT)]).await.map(drop).map_err(explain)
    }
}

/// The name of the table that has the record of `table`, and whether it exists.
async fn records_of(client: &Client, table: &Table) -> Result<(String, bool)> {
    let query = "SELECT name, to_regclass(name) IS NOT NULL \
                 FROM pg_class, concat(relnamespace::regnamespace, '._kindling_exports') AS name WHERE oid = $1";
    let row = client.query_typed_one(query, &[(&table.oid, Type::OID)]).await.map_err(explain)?;
    Ok((row.get(0), row.get(1)))
}
