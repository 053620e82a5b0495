//! Environment variables in settings and in URLs.

use crate::error::{ErrorKind, Result};
use crate::secrets;

/// `text` with each `${VARIABLE}` and `${VARIABLE:-default}` filled in. `$${` is a plain `${`.
///
/// The error for a variable that is not set is of kind `Absent`.
pub fn expand(text: &str) -> Result<String> {
    let mut filled = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            filled.extend([before, "${"]);
            rest = after;
            continue;
        }
        let unclosed = || ErrorKind::Usage.error("a `${` is never closed; for a plain one, write `$${`");
        let (variable, after) = after.split_once('}').ok_or_else(unclosed)?;
        let (name, default) =
            variable.split_once(":-").map_or((variable, None), |(name, default)| (name, Some(default.to_owned())));
        let value = std::env::var(name).ok().filter(|value| !value.is_empty() || default.is_none()).or(default);
        let value = value.ok_or_else(|| {
            ErrorKind::Absent.error(format!(
                "the environment variable `{name}` is not set; set it, or give a default with `${{{name}:-value}}`"
            ))
        })?;
        secrets::register_if_secret(name, &value);
        filled.extend([before, &value]);
        rest = after;
    }
    Ok(filled + rest)
}
