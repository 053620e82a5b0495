//! Keeps secrets out of whatever people read: errors, logs, the history and the report.
//!
//! A library's error may quote anything that it was given, so text is cleaned on its way out. The
//! list is the process's, since an error can outlive the pipeline that it came from.

use std::borrow::Cow;
use std::sync::{LazyLock, Mutex};

use regex::{Captures, Regex};

use crate::Locked;

const MASK: &str = "***";
/// The length of the shortest secret. Masking a shorter value would garble every message, and show where it stood.
const MIN_SECRET_LENGTH: usize = 4;

/// The known secrets, longest first, so that one which holds another is masked whole.
static KNOWN: Mutex<Vec<String>> = Mutex::new(Vec::new());

static SECRET_NAME: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"(?i)passw|passphrase|secret|token$|credential|connection.?string|authorization|jaas|oauthbearer\.config|user\.info|ssl_key|key\.pem|(api|access|account|private|sas).?key|(^|[^a-z])(pwd|pass|dsn)$",
    )
});
static USER: LazyLock<Regex> = LazyLock::new(|| pattern(r"(?i)([a-z][a-z0-9+.-]*://)[^/\s`]*@"));
static QUERY: LazyLock<Regex> =
    LazyLock::new(|| pattern(r#"(?i)([a-z][a-z0-9+.-]*://[^\s?`"]*\?)[^\s`")]*=[^\s`")]*"#));

fn pattern(text: &str) -> Regex {
    Regex::new(text).expect("the pattern is valid")
}

/// Notes `value` as a secret if its `name`, of a key or a variable, says that it is one.
pub fn register_if_secret(name: &str, value: &str) {
    if !SECRET_NAME.is_match(name) {
        return;
    }
    register(value);
    // A value such as `user=ann password=x` is quoted by its parts.
    for part in value.split([' ', ',', ';']).filter(|part| part.len() < value.len()) {
        if let Some((name, value)) = part.split_once('=') {
            register(part);
            register_if_secret(name, value.trim_matches(['"', '\'']));
        }
    }
}

fn register(value: &str) {
    let mut known = KNOWN.locked();
    if value.len() >= MIN_SECRET_LENGTH && !known.iter().any(|secret| secret == value) {
        known.push(value.to_owned());
        known.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
    }
}

/// `text` without the known secrets, and without the user and the query of any URL.
pub fn redact(text: &str) -> Cow<'_, str> {
    let mut text = Cow::Borrowed(text);
    for secret in KNOWN.locked().iter() {
        if text.contains(secret.as_str()) {
            text = text.replace(secret.as_str(), MASK).into();
        }
    }
    if text.contains("://") {
        // In Azure's URLs, what stands in a user's place is the container.
        let is_container =
            |url: &Captures| matches!(&url[1], "abfss://" | "abfs://" | "az://") && url[0].matches(':').count() == 1;
        let masked = |url: &Captures| if is_container(url) { url[0].to_owned() } else { format!("{}{MASK}@", &url[1]) };
        text = QUERY.replace_all(&USER.replace_all(&text, masked), "${1}***").into_owned().into();
    }
    text
}

pub(crate) fn redact_in_place(text: &mut String) {
    if let Cow::Owned(clean) = redact(text) {
        *text = clean;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    // The list of secrets is the whole process's, so each test has values that no other text holds.

    #[test]
    fn a_value_is_masked_if_its_name_says_that_it_is_secret() {
        for (name, is_secret) in [
            ("sasl.password", true),
            ("AWS_SECRET_ACCESS_KEY", true),
            ("session_token", true),
            ("api-key", true),
            ("DB_PASS", true),
            ("token_url", false),
            ("compass", false),
            ("region", false),
        ] {
            let value = format!("<value of {name}>");
            register_if_secret(name, &value);
            assert_eq!(redact(&value), if is_secret { MASK } else { value.as_str() }, "{name}");
        }
    }

    #[test]
    fn the_parts_of_a_secret_configuration_are_masked_alone() {
        register_if_secret("sasl.oauthbearer.config", "principal=qz-reader client_secret=\"qz-4711\"");
        assert_eq!(redact("at: principal=qz-reader, or qz-4711"), "at: ***, or ***");
    }

    #[test]
    fn a_short_value_is_not_masked() {
        register_if_secret("password", "zq7");
        assert_eq!(redact("zq7"), "zq7");
    }

    #[test]
    fn a_secret_that_holds_another_is_masked_whole() {
        register_if_secret("password", "xk42");
        register_if_secret("password", "xk42-and-more");
        assert_eq!(redact("xk42-and-more, then xk42"), "***, then ***");
    }

    #[test]
    fn a_url_loses_its_user_and_its_query() {
        for (text, expected) in [
            ("postgres://ann:hunter@db.example/shop", "postgres://***@db.example/shop"),
            ("(https://example.com/a?sig=1&b=2) failed", "(https://example.com/a?***) failed"),
            ("s3://bucket/day@2/file?.csv", "s3://bucket/day@2/file?.csv"),
            ("ann@example.com", "ann@example.com"),
        ] {
            assert_eq!(redact(text), expected);
        }
    }
}
