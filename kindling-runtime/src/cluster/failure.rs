//! Carries an error from an executor to the driver with its kind and fields. Ballista passes on only text, wrapped in
//! more text.

use std::error::Error as StdError;

use ballista_core::error::BallistaError;
use datafusion::error::DataFusionError;
use kindling_base::error::{self, Error, ErrorKind};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

const START_TAG: &str = "<kindling:";

/// Encodes `error` for Ballista, which reruns a stage whose output was lost and a task that failed in I/O.
pub(super) fn pack(mut error: Error) -> DataFusionError {
    let mut is_outage = error.is_outage();
    let original = error.clone();
    // Ballista's error has no `source`, so its causes are unwrapped here.
    let mut next: Option<&(dyn StdError + 'static)> = Some(&original);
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
            is_outage = error.kind() == ErrorKind::Other && error::comes_from_storage(inner);
        }
    }
    let json = error.to_json();
    let text = format!("{START_TAG}{}>", utf8_percent_encode(&json, NON_ALPHANUMERIC));
    if is_outage { DataFusionError::IoError(std::io::Error::other(text)) } else { DataFusionError::Execution(text) }
}

/// The error that was packed into `text`, if any.
pub(super) fn unpack(text: &str) -> Option<Error> {
    let (packed, _) = text.split_once(START_TAG)?.1.split_once('>')?;
    Error::from_json(&percent_decode_str(packed).decode_utf8().ok()?)
}
