//! Serde for other crates' types. Both ends are one build of one program, so no form here is a promise.

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::object_store::ObjectMeta;
use datafusion::object_store::path::Path;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

use crate::error::Result;

/// The serde form of an [`ObjectMeta`].
#[derive(Serialize, Deserialize)]
#[serde(remote = "ObjectMeta")]
pub struct Meta {
    #[serde(with = "path")]
    location: Path,
    last_modified: chrono::DateTime<chrono::Utc>,
    size: u64,
    e_tag: Option<String>,
    version: Option<String>,
}

pub mod path {
    use super::*;

    pub fn serialize<S: Serializer>(path: &Path, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(path)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Path, D::Error> {
        Path::parse(String::deserialize(deserializer)?).map_err(de::Error::custom)
    }
}

/// An array, as Arrow IPC.
#[derive(Debug, Clone)]
pub struct Values(pub ArrayRef);

impl Serialize for Values {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let encode = || -> Result<_> {
            let batch = RecordBatch::try_from_iter([("values", self.0.clone())])?;
            let mut writer = StreamWriter::try_new(Vec::new(), batch.schema_ref())?;
            writer.write(&batch)?;
            Ok(writer.into_inner()?)
        };
        encode().map_err(ser::Error::custom)?.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Values {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = Vec::<u8>::deserialize(deserializer)?;
        let decode = || -> Result<_> {
            let batch = StreamReader::try_new(&bytes[..], None)?.next().ok_or("an array was cut short")??;
            Ok(Self(batch.column(0).clone()))
        };
        decode().map_err(de::Error::custom)
    }
}
