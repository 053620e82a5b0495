//! Fetches writers' schemas from a registry with Confluent's REST interface.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use kindling_base::Locked;
use kindling_base::error::{self, Error, ErrorKind, Result};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use tokio::runtime::Handle;

use super::avro::Schema;

const TIMEOUT: Duration = Duration::from_secs(15);
/// The registry's own code for an id that it does not have. A wrong path is a 404 too, with another code.
const SCHEMA_NOT_FOUND: i64 = 40403;

/// The schemas that have been fetched, by registry and id. An id never changes its meaning.
static KNOWN: Mutex<BTreeMap<(String, u32), Arc<Schema>>> = Mutex::new(BTreeMap::new());

/// A schema, or why a message that names it is malformed.
type Lookup = Result<Arc<Schema>, String>;

/// A client for one batch. The user and password in its URL are sent as basic authentication.
pub(super) struct Registry {
    url: String,
    runtime: Handle,
    /// Its answers, with the ids that it lacks. It may have those by the next batch.
    answers: Mutex<HashMap<u32, Lookup>>,
}

#[derive(Deserialize)]
struct Entry {
    schema: String,
    #[serde(rename = "schemaType")]
    kind: Option<String>,
    references: Option<Vec<Reference>>,
}

#[derive(Deserialize)]
struct Reference {
    subject: String,
    version: i64,
}

/// The id of the schema that `bytes` start with, and the rest.
pub(super) fn unframe(bytes: &[u8]) -> Option<(u32, &[u8])> {
    let (id, rest) = bytes.strip_prefix(&[0])?.split_first_chunk()?;
    Some((u32::from_be_bytes(*id), rest))
}

impl Registry {
    pub(super) fn new(url: &str, runtime: Handle) -> Self {
        Self { url: url.trim_end_matches('/').to_owned(), runtime, answers: Mutex::default() }
    }

    /// The JSON of a message, or why it is malformed. It may block, and fails if the registry cannot be asked.
    pub(super) fn to_json(&self, bytes: &[u8]) -> Result<Result<String, String>> {
        let Some((id, body)) = unframe(bytes) else {
            return Ok(Err(
                "it does not start with a zero byte and the id of a schema, as Avro from a registry does".into()
            ));
        };
        let decode = |schema: Arc<Schema>| {
            schema.to_json(body).map_err(|problem| format!("it is not Avro of schema {id}: {problem}"))
        };
        Ok(self.schema(id)?.and_then(decode))
    }

    fn schema(&self, id: u32) -> Result<Lookup> {
        let mut answers = self.answers.locked();
        if let Some(answer) = answers.get(&id) {
            return Ok(answer.clone());
        }
        let key = (self.url.clone(), id);
        let known = KNOWN.locked().get(&key).cloned();
        let answer = known.map_or_else(|| self.fetch(id), |schema| Ok(Ok(schema)))?;
        KNOWN.locked().extend(answer.iter().map(|schema| (key.clone(), schema.clone())));
        Ok(answers.entry(id).or_insert(answer).clone())
    }

    fn fetch(&self, id: u32) -> Result<Lookup> {
        let Some(entry) = self.get(&format!("schemas/ids/{id}"))? else {
            return Ok(Err(format!("the registry has no schema {id}")));
        };
        if let Some(kind) = entry.kind.as_ref().filter(|kind| *kind != "AVRO") {
            return Ok(Err(format!("its schema {id} is {kind}, and only Avro is read")));
        }
        let mut texts = Vec::new();
        self.gather(entry, &mut Vec::new(), &mut texts)?;
        Ok(Schema::parse(&texts).map(Arc::new).map_err(|problem| format!("its schema {id} cannot be read: {problem}")))
    }

    /// Adds to `texts` the schemas that `entry` refers to, and then itself.
    fn gather(&self, entry: Entry, paths: &mut Vec<String>, texts: &mut Vec<String>) -> Result<()> {
        for Reference { subject, version } in entry.references.unwrap_or_default() {
            let path = format!("subjects/{}/versions/{version}", utf8_percent_encode(&subject, NON_ALPHANUMERIC));
            if !paths.contains(&path) {
                let referred = self.get(&path)?.ok_or_else(|| self.outage(format!("it lacks `{path}`")))?;
                paths.push(path);
                self.gather(referred, paths, texts)?;
            }
        }
        texts.push(entry.schema);
        Ok(())
    }

    fn get(&self, path: &str) -> Result<Option<Entry>> {
        let request = async {
            let client = reqwest::Client::builder().timeout(TIMEOUT).build()?;
            let response = client.get(format!("{}/{path}", self.url)).send().await?;
            Ok::<_, reqwest::Error>((response.status(), response.bytes().await?))
        };
        let (status, body) = self.runtime.block_on(request).map_err(|error| self.outage(error::with_causes(&error)))?;
        let code = || serde_json::from_slice::<serde_json::Value>(&body).ok()?["error_code"].as_i64();
        match status.as_u16() {
            200 => serde_json::from_slice(&body)
                .map(Some)
                .map_err(|error| self.outage(format!("its answer is no schema ({error})"))),
            404 if code() == Some(SCHEMA_NOT_FOUND) => Ok(None),
            401 | 403 => {
                Err(self.outage(format!("{status}; give a user and a password, as in `https://user:password@host`")))
            }
            _ => Err(self.outage(status)),
        }
    }

    fn outage(&self, reason: impl std::fmt::Display) -> Error {
        ErrorKind::Unreachable.error(format!("cannot read from the schema registry at {}: {reason}", self.url))
    }
}
