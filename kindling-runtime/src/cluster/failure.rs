//! Gets an error from an executor to the driver whole. Ballista passes on only text, wrapped in more text.

use std::error::Error as StdError;

use ballista_core::error::BallistaError;
use datafusion::error::DataFusionError;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::error::{self, Error, Kind};

const OPEN: &str = "<kindling:";

/// `error` as Ballista should see it. It runs a stage again whose output was lost, and a task that failed in I/O.
pub(super) fn pack(mut error: Error) -> DataFusionError {
    let (mut is_outage, whole) = (error.is_outage(), error.clone());
    // Ballista's error does not tell its cause, so the way down is shown here.
    let mut next: Option<&(dyn StdError + 'static)> = Some(&whole);
    while let Some(outer) = next.take() {
        match error::causes(outer).find_map(|cause| cause.downcast_ref()) {
            Some(BallistaError::FetchFailed(executor, stage, partition, why)) => {
                return BallistaError::FetchFailed(executor.clone(), *stage, *partition, why.clone()).into_datafusion();
            }
            Some(BallistaError::DataFusionError(inner)) => next = Some(&**inner),
            Some(BallistaError::ArrowError(inner)) => next = Some(&**inner),
            _ => {}
        }
        if let Some(inner) = next {
            error = Error::about(inner);
            is_outage = error.kind == Kind::Other && error::comes_from_storage(inner);
        }
    }
    let json = serde_json::json!([error.kind, error.to_string()]).to_string();
    let text = format!("{OPEN}{}>", utf8_percent_encode(&json, NON_ALPHANUMERIC));
    if is_outage { DataFusionError::IoError(std::io::Error::other(text)) } else { DataFusionError::Execution(text) }
}

/// The error that was packed into `text`, if any.
pub(super) fn unpack(text: &str) -> Option<Error> {
    let (packed, _) = text.split_once(OPEN)?.1.split_once('>')?;
    let (kind, message): (Kind, String) = serde_json::from_str(&percent_decode_str(packed).decode_utf8().ok()?).ok()?;
    Some(kind.error(message))
}
