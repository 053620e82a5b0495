//! A source's read options, checked and ready for use.

use bytesize::ByteSize;
use chrono_tz::Tz;
use encoding_rs::Encoding;
use kindling_base::error::{ErrorKind, Result};
use kindling_core::source::ReadOptions;

/// A source's read options, with the encoding, the timezone and the size limit made from their text.
#[derive(Debug, Clone)]
pub struct Options {
    pub(crate) given: ReadOptions,
    pub(crate) encoding: Option<&'static Encoding>,
    pub(crate) timezone: Option<Tz>,
    pub(crate) max_unpacked: Option<u64>,
}

impl Options {
    /// Fails if the encoding or the timezone is unknown, or `max_unpacked` is no size.
    pub fn resolve(given: &ReadOptions) -> Result<Self> {
        let encoding = |name: &String| {
            let found = Encoding::for_label_no_replacement(name.replace("latin-", "latin").as_bytes());
            found.ok_or_else(|| {
                ErrorKind::Usage.error(format!(
                    "unknown encoding `{name}`; write one such as \"utf-8\", \"utf-16le\" or \"windows-1252\""
                ))
            })
        };
        let timezone = |name: &String| {
            name.parse().map_err(|_| {
                ErrorKind::Usage.error(format!("unknown timezone `{name}`; write one such as \"Europe/Paris\""))
            })
        };
        let size = |text: &String| {
            let size = text.parse::<ByteSize>().map(|size| size.as_u64());
            size.map_err(|_| ErrorKind::Usage.error(format!("`{text}` is not a size; write one such as \"20GB\"")))
        };
        Ok(Self {
            max_unpacked: given.max_unpacked.as_ref().map(size).transpose()?,
            given: given.clone(),
            encoding: given.encoding.as_ref().map(encoding).transpose()?,
            timezone: given.timezone.as_ref().map(timezone).transpose()?,
        })
    }
}
