//! Small pieces of wording and parsing that every layer's messages share.

use std::fmt::Display;
use std::time::Duration;

/// Declares an enum whose variants users spell as fixed words.
macro_rules! keywords {
    ($(#[$meta:meta])* $name:ident, $what:literal {
        $($(#[$variant_meta:meta])* $variant:ident = $word:literal,)*
    }) => {
        $(#[$meta])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        pub enum $name {
            $($(#[$variant_meta])* $variant,)*
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.word())
            }
        }

        impl $name {
            #[doc(hidden)]
            pub fn word(self) -> &'static str {
                match self { $(Self::$variant => $word,)* }
            }
        }

        impl std::str::FromStr for $name {
            type Err = String;

            fn from_str(word: &str) -> Result<Self, String> {
                match word {
                    $($word => Ok(Self::$variant),)*
                    _ => Err($crate::words::unknown($what, word, [$($word),*])),
                }
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                <String as serde::Deserialize>::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }
    };
}
pub(crate) use keywords;

/// Says that `name` is no known `what`, and offers the nearest name or else all of them.
pub fn unknown(what: &str, name: &str, known: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let known: Vec<String> = known.into_iter().map(|k| k.as_ref().to_owned()).collect();
    match nearest(name, &known) {
        Some(nearest) => format!("unknown {what} `{name}`; did you mean `{nearest}`?"),
        None if known.is_empty() => format!("unknown {what} `{name}`; there are none"),
        None => format!("unknown {what} `{name}`; choose from {}", quoted(&known)),
    }
}

/// The one of `known` that `name` is most likely a typo of, if any is near enough.
pub fn nearest<'a>(name: &str, known: &'a [impl AsRef<str>]) -> Option<&'a str> {
    let distance = |other: &str| strsim::osa_distance(&other.to_lowercase(), &name.to_lowercase());
    let (distance, nearest) = known.iter().map(|other| (distance(other.as_ref()), other.as_ref())).min()?;
    (distance <= name.len().div_ceil(4)).then_some(nearest)
}

/// Lists names in backticks, with commas between them.
pub fn quoted(names: impl IntoIterator<Item = impl Display>) -> String {
    let names: Vec<_> = names.into_iter().map(|name| format!("`{name}`")).collect();
    names.join(", ")
}

/// Writes a count with thousands separators.
pub fn thousands(count: u64) -> String {
    let mut text = count.to_string();
    for at in (1..text.len()).rev().skip(2).step_by(3) {
        text.insert(at, ',');
    }
    text
}

/// Writes a count with its noun, such as `1 row` or `2,000 rows`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", thousands(count), if count == 1 { "" } else { "s" })
}

/// Parses a duration that may be zero.
pub fn delay(text: &str) -> Result<Duration, String> {
    if humantime::parse_duration(text).is_ok_and(|delay| delay.is_zero()) { Ok(Duration::ZERO) } else { duration(text) }
}

/// Parses a duration above zero, such as `10m` or `1h 30m`.
pub fn duration(text: &str) -> Result<Duration, String> {
    const CENTURY: Duration = Duration::from_secs(100 * 366 * 86_400);
    match humantime::parse_duration(text) {
        Ok(duration) if duration.is_zero() => Err("the duration must be above zero".into()),
        Ok(duration) if duration > CENTURY => Err("the duration must be at most 100 years".into()),
        Ok(duration) => Ok(duration),
        Err(_) => Err(format!(
            "`{text}` is not a duration; write a number and a unit, such as \"30s\", \"10m\", \"24h\" or \"7d\""
        )),
    }
}

/// `text` with escapes for control characters and for Unicode's bidirectional overrides.
pub fn printable(text: &str, keep_lines: bool) -> String {
    let mut plain = String::with_capacity(text.len());
    for c in text.chars() {
        let needs_escape = c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if needs_escape && !(keep_lines && c == '\n') { plain.extend(c.escape_default()) } else { plain.push(c) }
    }
    plain
}
