//! Keeps secrets out of whatever people read: errors, logs, the history and the report.
//!
//! A library's error may quote anything that it was given, so text is cleaned on its way out. The
//! list is the process's, since an error can outlive the pipeline that it came from.

use std::borrow::Cow;
use std::sync::{LazyLock, Mutex};

use regex::Regex;

use crate::Locked;

const MASK: &str = "***";
/// Masking a shorter value would garble every message, and show where it stood.
const SHORTEST: usize = 4;

/// Longest first, so that one which holds another is masked whole.
static KNOWN: Mutex<Vec<String>> = Mutex::new(Vec::new());

static SECRET_NAME: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"(?i)passw|secret|token$|credential|authorization|jaas|key\.pem|(api|access|account|private|sas).?key|(^|[^a-z])(pwd|pass|dsn)$",
    )
});
static USER: LazyLock<Regex> = LazyLock::new(|| pattern(r"(?i)([a-z][a-z0-9+.-]*://)[^/\s`]*@"));
static QUERY: LazyLock<Regex> =
    LazyLock::new(|| pattern(r#"(?i)([a-z][a-z0-9+.-]*://[^\s?`"]*\?)[^\s`")]*=[^\s`")]*"#));

fn pattern(text: &str) -> Regex {
    Regex::new(text).expect("the pattern is valid")
}

/// Notes `value` as a secret if its `name`, of a key or a variable, says that it is one.
pub(crate) fn consider(name: &str, value: &str) {
    if SECRET_NAME.is_match(name) && value.len() >= SHORTEST {
        let mut known = KNOWN.locked();
        if !known.iter().any(|secret| secret == value) {
            known.push(value.to_owned());
            known.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
        }
    }
}

/// `text` without the known secrets, and without the user and the query of any URL.
pub(crate) fn redact(text: &str) -> Cow<'_, str> {
    let mut text = Cow::Borrowed(text);
    for secret in KNOWN.locked().iter() {
        if text.contains(secret.as_str()) {
            text = text.replace(secret.as_str(), MASK).into();
        }
    }
    if text.contains("://") {
        text = QUERY.replace_all(&USER.replace_all(&text, "${1}***@"), "${1}***").into_owned().into();
    }
    text
}

pub(crate) fn scrub(text: &mut String) {
    if let Cow::Owned(clean) = redact(text) {
        *text = clean;
    }
}
