//! The audit log: each signal as one line of JSON.

use std::path::PathBuf;
use std::sync::Arc;

use kindling_base::warnings::Warnings;
use kindling_core::signal::Signal;
use serde_json::{Value, json};

use crate::signals::Listener;

pub(super) fn listener(path: PathBuf, run_id: &str, warnings: Warnings) -> Listener {
    let run_id = run_id.to_owned();
    Arc::new(move |signal| {
        let mut line = json!({ "timestamp": super::now(), "signal": null, "run_id": run_id });
        if let (Value::Object(line), Value::Object(payload)) = (&mut line, json!(signal)) {
            line.extend(payload);
        }
        match signal {
            Signal::ValidationPassed(check) | Signal::ValidationFailed(check) => line["pipe"] = json!(check.pipe),
            Signal::AfterPipe(pipe) | Signal::PipeFailed(pipe) => line["pipe"] = json!(pipe.id),
            _ => {}
        }
        if let Err(error) = super::append(&path, &format!("{line}\n")) {
            warnings.warn(format!("cannot write the audit log: {error}"));
        }
    })
}
