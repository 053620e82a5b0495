//! The rows that `records = "data.items"` names inside JSON documents of any size.

use std::io::{self, BufRead, BufReader, Read};

use kindling_base::error::{Error, ErrorKind, Result};
use kindling_base::types::abridged;
use kindling_core::words::quoted;

use crate::files::packed::ByteStream;
use crate::text::record;

/// How deep a document may be nested, which bounds the memory that brackets can cost.
const DEPTH_LIMIT: usize = 10_000;
const KEY_LIMIT: usize = 4096;
const KEYS_SHOWN: usize = 20;

/// Passes on the items of the lists at a path. Of the text around them only line ends are kept, so that lines keep
/// their numbers. A list on the way stands for each of its items, and a file may hold several documents.
pub(super) struct NestedItems {
    input: BufReader<ByteStream>,
    walk: Walk,
}

/// Where in a document the reading has got to.
struct Walk {
    path: Vec<String>,
    /// The closing bracket of each object and list that is open.
    open: Vec<u8>,
    /// The open objects and lists that are on the path. They are the first of `open`.
    steps: Vec<Step>,
    is_in_items: bool,
    is_in_string: bool,
    is_escaped: bool,
    /// The key that is being read, in an object on the path.
    key: Option<Vec<u8>>,
}

/// An open object or list on the path.
struct Step {
    /// How many keys of the path lead to it.
    level: usize,
    expects: Expected,
    /// The keys that an object has had, until it has the one that the path needs.
    other_keys: Option<Vec<String>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Expected {
    Key,
    /// A value that the path goes on in, with the number of keys that lead to it.
    PathValue(usize),
    OtherValue,
}

impl NestedItems {
    pub(super) fn new(input: ByteStream, path: &str) -> Self {
        let walk = Walk {
            path: path.split('.').map(str::to_owned).collect(),
            open: Vec::new(),
            steps: Vec::new(),
            is_in_items: false,
            is_in_string: false,
            is_escaped: false,
            key: None,
        };
        Self { input: BufReader::with_capacity(64 << 10, input), walk }
    }
}

impl Read for NestedItems {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut written = 0;
        while written == 0 && !buffer.is_empty() {
            let bytes = self.input.fill_buf()?;
            if bytes.is_empty() && self.walk.open.is_empty() {
                break;
            } else if bytes.is_empty() {
                return Err(io::Error::other(broken()));
            }
            let count = bytes.len().min(buffer.len());
            for &byte in &bytes[..count] {
                if let Some(kept) = self.walk.next(byte).map_err(io::Error::other)? {
                    buffer[written] = kept;
                    written += 1;
                }
            }
            self.input.consume(count);
        }
        Ok(written)
    }
}

impl Walk {
    /// Takes in one byte, and gives what is passed on for it.
    fn next(&mut self, byte: u8) -> Result<Option<u8>> {
        let kept = (self.is_in_items || matches!(byte, b'\n' | b'\r')).then_some(byte);
        if self.is_in_string {
            self.is_in_string = self.is_escaped || byte != b'"';
            self.is_escaped = !self.is_escaped && byte == b'\\';
            self.add_to_key(byte);
            return Ok(kept);
        }
        let is_on_path = !self.is_in_items && self.open.len() == self.steps.len();
        if is_on_path && !byte.is_ascii_whitespace() {
            self.follow_path(byte)?;
        }
        match byte {
            b'"' => self.is_in_string = true,
            b'{' | b'[' if self.open.len() == DEPTH_LIMIT => {
                return Err(ErrorKind::Refused.error(format!("its values are nested more than {DEPTH_LIMIT} deep")));
            }
            b'{' => self.open.push(b'}'),
            b'[' => self.open.push(b']'),
            b'}' | b']' if self.open.pop() != Some(byte) => return Err(broken()),
            b']' if self.is_in_items && self.open.len() == self.steps.len() => {
                self.is_in_items = false;
                return Ok(Some(b' '));
            }
            _ => {}
        }
        Ok(kept)
    }

    /// Acts on a byte that stands directly in an object or a list on the path, or between documents.
    fn follow_path(&mut self, byte: u8) -> Result<()> {
        let is_object = self.open.last() == Some(&b'}');
        let expects = self.steps.last().map_or(Expected::PathValue(0), |step| step.expects);
        match (byte, expects) {
            (b'}' | b']', _) => {
                if let Some(Step { level, other_keys: Some(keys), .. }) = self.steps.pop() {
                    let has = if keys.is_empty() { "no keys".into() } else { quoted(keys) };
                    return Err(self.not_found(level, &format!("has no key `{}`, but {has}", self.path[level])));
                }
            }
            (b',', _) if is_object => self.expect(Expected::Key),
            (b',' | b':', _) | (_, Expected::OtherValue) => {}
            (b'"', Expected::Key) => self.key = Some(vec![b'"']),
            (_, Expected::Key) => return Err(broken()),
            (b'[' | b'{', Expected::PathValue(level)) if byte == b'[' || level < self.path.len() => {
                if is_object {
                    self.expect(Expected::OtherValue);
                }
                match byte {
                    b'{' => self.steps.push(Step { level, expects: Expected::Key, other_keys: Some(Vec::new()) }),
                    _ if level == self.path.len() => self.is_in_items = true,
                    _ => self.steps.push(Step { level, expects, other_keys: None }),
                }
            }
            (_, Expected::PathValue(level)) if level == self.path.len() => {
                return Err(self.not_found(level, "is not a list"));
            }
            (_, Expected::PathValue(level)) => return Err(self.not_found(level, "is not a JSON object")),
        }
        Ok(())
    }

    fn expect(&mut self, expects: Expected) {
        if let Some(step) = self.steps.last_mut() {
            step.expects = expects;
        }
    }

    /// Adds a byte of a string to the key, if the string is one. At its end, it decides where the value leads.
    fn add_to_key(&mut self, byte: u8) {
        let (Some(key), Some(step)) = (&mut self.key, self.steps.last_mut()) else { return };
        if key.len() < KEY_LIMIT {
            key.push(byte);
        }
        if self.is_in_string {
            return;
        }
        let written = String::from_utf8_lossy(key);
        let name = record::string(&written).unwrap_or_default();
        if name == self.path[step.level] {
            step.expects = Expected::PathValue(step.level + 1);
            step.other_keys = None;
        } else {
            step.expects = Expected::OtherValue;
            step.other_keys
                .iter_mut()
                .filter(|keys| keys.len() < KEYS_SHOWN)
                .for_each(|keys| keys.push(abridged(&name)));
        }
        self.key = None;
    }

    fn not_found(&self, level: usize, problem: &str) -> Error {
        let place = if level == 0 { "the document".into() } else { format!("`{}`", self.path[..level].join(".")) };
        let path = self.path.join(".");
        ErrorKind::Refused.error(format!("{place} {problem}; `records = \"{path}\"` must lead to a list of records"))
    }
}

fn broken() -> Error {
    ErrorKind::Refused.error("its JSON document is cut short, or has a quote or a bracket out of place")
}

#[cfg(test)]
mod tests {
    use kindling_core::source::Format;

    use crate::scan::Scan;

    fn scan() -> Scan {
        Scan::for_test(Format::Json, Vec::new()).with(&[("records", "page.rows")])
    }

    #[test]
    fn only_the_items_at_the_path_are_read() {
        for document in [
            r#"{"page": {"rows": [{"n": 1}, {"n": 2}]}}"#,
            r#"{"rows": [{"n": 9}], "x": "page", "y": {"page": 1}, "p\u0061ge": {"a": "\"]}", "rows": [{"n": 1}, {"n": 2}], "z": [{}]}}"#,
            "{\"page\": {\"rows\": [{\"n\": 1}]}}\n{\"page\": {\"rows\": []}}\n{\"page\": {\"rows\": [{\"n\": 2}]}}",
            r#"[{"page": [{"rows": [{"n": 1}]}, {"rows": [{"n": 2}]}]}]"#,
        ] {
            scan().check_read("a.json", document, "n / 1 / 2", "");
        }
    }

    #[test]
    fn a_path_that_leads_to_no_list_is_refused() {
        scan().check_refused(
            "a.json",
            r#"{"page": {"items": [], "next": 2}}"#,
            "`page` has no key `rows`, but `items`, `next`",
        );
        scan().check_refused("a.json", r#"{"page": {"rows": {"n": 1}}}"#, "`page.rows` is not a list");
        scan().check_refused("a.json", r#"{"page": null}"#, "`page` is not a JSON object");
        scan().check_refused("a.json", "<html>", "the document is not a JSON object");
        scan().check_refused("a.json", r#"{"page": {"rows": [{"n": 1}]"#, "cut short");
    }

    #[test]
    fn a_bad_item_is_reported_at_its_line_in_the_document() {
        scan().check_refused(
            "a.json",
            "{\n\"page\": {\n\"rows\": [\n{\"n\": 1},\n7\n]}}",
            "line 5: `7` is not a JSON object",
        );
    }
}
