//! A file as UTF-8 text, in chunks that end where a record ends.

use std::borrow::Cow;
use std::io::{self, Read};

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;
use kindling_base::error::{ErrorKind, Result};

use super::encoding::{self, is_mostly_utf8, utf16_without_bom};
use super::line_ends;
use crate::files::listing::SourceFile;
use crate::files::packed::{self, ByteStream};
use crate::scan::Scan;

const CHUNK_BYTES: usize = 1 << 20;
const FENCE: &[u8] = b"```";
const HEAD_BYTES: usize = 256 << 10;
/// The most bytes in a record. It bounds the memory that an unclosed quote can cost.
const RECORD_LIMIT: usize = 64 << 20;

/// The text of consecutive whole records.
pub(crate) struct Chunk {
    pub(crate) text: String,
    /// The line that the text starts on, from 1.
    pub(crate) line: u64,
    /// Whether each U+FFFD in the text may stand for bytes that could not be decoded.
    pub(crate) has_invalid_bytes: bool,
    pub(crate) first: bool,
    pub(crate) last: bool,
}

/// Reads a file as UTF-8 text, decompressing and transcoding it as needed.
pub(crate) struct TextReader {
    input: ByteStream,
    /// The bytes that were read and are in no chunk yet.
    pending: Vec<u8>,
    first: bool,
    ended: bool,
    /// Whether the text began with a Markdown code fence, so that one at its end is no record.
    is_fenced: bool,
    line: u64,
    /// The byte that ends a line.
    pub(crate) newline: u8,
    /// The file's encoding. It is `None` while all of its text has been ASCII.
    encoding: Option<&'static Encoding>,
    /// Whether `input` has been decoded already.
    transcoded: bool,
    packing: Option<&'static str>,
    /// Warns of a doubt about the encoding.
    warn: Box<dyn Fn(&str) + Send>,
}

impl TextReader {
    pub(crate) fn open(scan: &Scan, file: &SourceFile) -> Result<Self> {
        Self::open_filtered(scan, file, |input| input)
    }

    /// Reads what `filter` keeps of the file's text.
    pub(crate) fn open_filtered(
        scan: &Scan,
        file: &SourceFile,
        filter: impl FnOnce(ByteStream) -> ByteStream,
    ) -> Result<Self> {
        let (input, packing) = packed::open(scan, file)?;
        let (start, mut input) = packed::peek(input, 512)?;
        if start.starts_with(&[0xff, 0xfe, 0, 0]) || start.starts_with(&[0, 0, 0xfe, 0xff]) {
            return Err(ErrorKind::Refused.error("this file is in UTF-32; save it as UTF-8"));
        }
        let byte_order_mark = Encoding::for_bom(&start);
        io::copy(&mut input.by_ref().take(byte_order_mark.map_or(0, |(_, length)| length as u64)), &mut io::sink())?;
        let encoding = byte_order_mark
            .map(|(encoding, _)| encoding)
            .or(scan.options.encoding)
            .or_else(|| utf16_without_bom(&start));
        let transcoded = encoding.is_some_and(|encoding| encoding != UTF_8);
        if transcoded {
            input = Box::new(DecodeReaderBytesBuilder::new().encoding(encoding).build(input));
        }
        if encoding.is_none() {
            encoding::check_is_text(&start)?;
        }
        let scan = scan.clone();
        let file = file.clone();
        let mut text = Self {
            input: filter(input),
            pending: Vec::new(),
            first: true,
            ended: false,
            is_fenced: false,
            line: 1,
            newline: b'\n',
            encoding,
            transcoded,
            packing,
            warn: Box::new(move |doubt| scan.warn(&file, "encoding", doubt)),
        };
        text.fill(HEAD_BYTES)?;
        text.newline = line_ends::first(&text.pending);
        // A header in another encoding must not be reported as a missing column.
        if encoding.is_none() && !is_mostly_utf8(text.head_bytes()) {
            let head = text.head_bytes().to_vec();
            text.accept_windows_1252(&head)?;
        }
        Ok(text)
    }

    /// The file's compression and encoding as far as they are known, for `--verbose`.
    pub(crate) fn describe(&self) -> String {
        let encoding = self.encoding.unwrap_or(if is_mostly_utf8(&self.pending) { UTF_8 } else { WINDOWS_1252 });
        self.packing.into_iter().chain([encoding.name()]).collect::<Vec<_>>().join(", ")
    }

    /// The lines per byte at the start of the file, if it has several there.
    pub(crate) fn lines_per_byte(&self) -> Option<f64> {
        let lines = memchr::memchr_iter(self.newline, &self.pending).count();
        (lines > 1).then(|| lines as f64 / self.pending.len() as f64)
    }

    /// The next lines, enough to detect the file's dialect or framing.
    pub(crate) fn head(&self) -> Cow<'_, str> {
        let head = self.head_bytes();
        if self.transcoded || self.encoding == Some(UTF_8) || is_mostly_utf8(head) {
            String::from_utf8_lossy(head)
        } else {
            WINDOWS_1252.decode_without_bom_handling(head).0
        }
    }

    fn head_bytes(&self) -> &[u8] {
        let whole_lines = memchr::memrchr2(b'\n', b'\r', &self.pending).filter(|_| !self.ended);
        &self.pending[..whole_lines.map_or(self.pending.len(), |end| end + 1)]
    }

    /// Whether [`Self::head`] is all that is left of the file.
    pub(crate) fn is_all_in_head(&self) -> bool {
        self.ended
    }

    /// Leaves out the Markdown code fence around text that was copied from a page.
    pub(crate) fn skip_fence(&mut self) -> Result<()> {
        let language = self.pending.strip_prefix(FENCE).unwrap_or_default();
        self.is_fenced = matches!(language.iter().find(|byte| !byte.is_ascii_alphanumeric()), Some(b'\n' | b'\r'));
        self.skip_lines(self.is_fenced.into())
    }

    /// Skips the lines at the top that start with `marker`.
    pub(crate) fn skip_comments(&mut self, marker: &str) -> Result<()> {
        while self.pending.starts_with(marker.as_bytes()) {
            self.skip_lines(1)?;
        }
        Ok(())
    }

    /// Skips lines that end in any way.
    pub(crate) fn skip_lines(&mut self, mut lines: u64) -> Result<()> {
        while lines > 0 && !self.pending.is_empty() {
            // A CR at the end may be half of a CRLF.
            let known = self.pending.len() - usize::from(!self.ended && self.pending.ends_with(b"\r"));
            let ends = line_ends::positions(&self.pending[..known]).take(lines as usize);
            let (skipped, end) = ends.fold((0, 0), |(skipped, _), at| (skipped + 1, at + 1));
            lines -= skipped;
            self.line += skipped;
            self.pending.drain(..if lines == 0 { end } else { known });
            self.fill(HEAD_BYTES)?;
        }
        Ok(())
    }

    pub(crate) fn skip_bytes(&mut self, bytes: usize) {
        self.line += memchr::memchr_iter(self.newline, &self.pending[..bytes]).count() as u64;
        self.pending.drain(..bytes);
    }

    /// Cuts the rest into chunks. `boundary` gives the end of the last whole record in some bytes.
    pub(crate) fn chunks(
        mut self,
        boundary: impl Fn(&[u8]) -> Option<usize> + Send,
    ) -> impl Iterator<Item = Result<Chunk>> + Send {
        let mut done = false;
        std::iter::from_fn(move || {
            let chunk = (!done).then(|| self.next_chunk(&boundary))?;
            done = !chunk.as_ref().is_ok_and(|chunk| !chunk.last);
            Some(chunk)
        })
    }

    fn next_chunk(&mut self, boundary: &impl Fn(&[u8]) -> Option<usize>) -> Result<Chunk> {
        let mut wanted = CHUNK_BYTES;
        let end = loop {
            self.fill(wanted)?;
            match if self.ended { Some(self.pending.len()) } else { boundary(&self.pending) } {
                Some(end) => break end,
                None if self.pending.len() >= RECORD_LIMIT => {
                    let message = "this record is longer than 64 MiB; look there for a quote \
                        or a bracket that is never closed, or say with `records` where a JSON document has its rows";
                    return Err(ErrorKind::Refused.error(message).at_line(self.line));
                }
                None => wanted = self.pending.len() * 2,
            }
        };
        let rest = self.pending.split_off(end);
        let mut bytes = std::mem::replace(&mut self.pending, rest);
        if self.is_fenced
            && self.pending.trim_ascii().is_empty()
            && let Some(inside) = bytes.trim_ascii_end().strip_suffix(FENCE)
        {
            bytes.truncate(inside.len());
        }
        let line = self.line;
        self.line += memchr::memchr_iter(self.newline, &bytes).count() as u64;
        let (text, has_invalid_bytes) = self.decode(bytes, line)?;
        Ok(Chunk { text, line, has_invalid_bytes, first: std::mem::take(&mut self.first), last: self.ended })
    }

    fn fill(&mut self, wanted: usize) -> Result<()> {
        let missing = wanted.saturating_sub(self.pending.len());
        if !self.ended && missing > 0 {
            self.pending.reserve_exact(missing);
            let read = self.input.by_ref().take(missing as u64).read_to_end(&mut self.pending);
            self.ended = read.map_err(packed::read_error)? < missing;
        }
        Ok(())
    }

    fn decode(&mut self, bytes: Vec<u8>, line: u64) -> Result<(String, bool)> {
        let bytes = match String::from_utf8(bytes) {
            Ok(text) => {
                if self.encoding.is_none() && !text.is_ascii() {
                    self.encoding = Some(UTF_8);
                }
                return Ok((text, self.transcoded));
            }
            Err(invalid) => invalid.into_bytes(),
        };
        if self.encoding == Some(UTF_8) || is_mostly_utf8(&bytes) {
            return Ok((String::from_utf8_lossy(&bytes).into_owned(), true));
        }
        self.accept_windows_1252(&bytes).map_err(|error| error.at_line(line))?;
        Ok((WINDOWS_1252.decode_without_bom_handling(&bytes).0.into_owned(), false))
    }

    /// Takes Windows-1252 for the encoding of `bytes`, which are not UTF-8, unless they speak against it.
    fn accept_windows_1252(&mut self, bytes: &[u8]) -> Result<()> {
        if self.encoding.is_some() {
            return encoding::check_still_windows_1252(bytes);
        }
        if let Some(doubt) = encoding::check_windows_1252(bytes)? {
            (self.warn)(&doubt);
        }
        self.encoding = Some(WINDOWS_1252);
        Ok(())
    }
}

impl Chunk {
    /// The error of the record `raw`, if it has bytes that could not be decoded.
    pub(crate) fn encoding_error(&self, raw: &str) -> Option<String> {
        let has_invalid_bytes = self.has_invalid_bytes && raw.contains(char::REPLACEMENT_CHARACTER);
        has_invalid_bytes
            .then(|| "it has bytes that are not valid in the file's encoding (`encoding = \"…\"` names another)".into())
    }

    /// Makes a function that gives a row's line and text. `span` says where in the chunk a row is.
    pub(crate) fn locator(
        self,
        newline: u8,
        span: impl Fn(usize) -> std::ops::Range<usize> + Send + 'static,
    ) -> Box<dyn FnMut(usize) -> (u64, String) + Send> {
        // Records are asked for in order, so counting goes on from the last one.
        let mut counted = 0;
        let mut line = self.line;
        Box::new(move |row| {
            let span = span(row);
            if span.start < counted {
                counted = 0;
                line = self.line;
            }
            line += memchr::memchr_iter(newline, &self.text.as_bytes()[counted..span.start]).count() as u64;
            counted = span.start;
            (line, self.text[span].to_owned())
        })
    }
}
