//! A file as UTF-8 text, in chunks that end where a record ends.

use std::borrow::Cow;
use std::io::{self, Cursor, Read};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::error::{Error, Kind, Result};
use crate::source::files::Reading;
use crate::source::listing::SourceFile;

const CHUNK_BYTES: usize = 1 << 20;
const HEAD_BYTES: usize = 256 << 10;
/// No record may be longer. It bounds what an unclosed quote can cost.
const RECORD_LIMIT: usize = 64 << 20;

type Bytestream = Box<dyn Read + Send>;

/// Whole records.
pub(crate) struct Chunk {
    pub(crate) text: String,
    /// The line that the text starts on, from 1.
    pub(crate) line: u64,
    /// Whether each U+FFFD in the text may stand for bytes that could not be decoded.
    pub(crate) damaged: bool,
    pub(crate) first: bool,
    pub(crate) last: bool,
}

pub(crate) struct Text {
    input: Bytestream,
    /// Read, and not yet handed out.
    pending: Vec<u8>,
    first: bool,
    ended: bool,
    line: u64,
    /// The byte that ends a line.
    pub(crate) newline: u8,
    /// `None` while all has been ASCII.
    encoding: Option<&'static Encoding>,
    /// Whether `input` has been decoded already.
    transcoded: bool,
    packing: &'static str,
}

impl Text {
    pub(crate) fn open(reading: &Reading, file: &SourceFile) -> Result<Self> {
        let (magic, input) = peek(reading.bytes_of(file)?, 4)?;
        let (packing, input): (_, Bytestream) = match magic[..] {
            [0x1f, 0x8b, ..] => ("gzip, ", Box::new(flate2::read::MultiGzDecoder::new(input))),
            [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => {
                ("zstd, ", Box::new(zstd::Decoder::new(input)?))
            }
            [b'P', b'K', 3, 4] | [0xd0, 0xcf, 0x11, 0xe0] => {
                return Err(Kind::Refused.error("this is a zip archive or a workbook; unpack it, or save it as CSV"));
            }
            [b'P', b'A', b'R', b'1'] if file.key.ends_with(".parquet") => {
                return Err(Kind::Refused.error("this is a Parquet file; read it with `parquet = \"…\"`"));
            }
            _ => ("", input),
        };
        let (start, mut input) = peek(input, 512)?;
        if start.starts_with(&[0xff, 0xfe, 0, 0]) || start.starts_with(&[0, 0, 0xfe, 0xff]) {
            return Err(Kind::Refused.error("this file is in UTF-32; save it as UTF-8"));
        }
        let marked = Encoding::for_bom(&start);
        io::copy(&mut input.by_ref().take(marked.map_or(0, |(_, length)| length as u64)), &mut io::sink())?;
        let encoding =
            marked.map(|(encoding, _)| encoding).or(reading.options.encoding).or_else(|| unmarked_utf16(&start));
        let transcoded = encoding.is_some_and(|encoding| encoding != UTF_8);
        if transcoded {
            input = Box::new(DecodeReaderBytesBuilder::new().encoding(encoding).build(input));
        }
        let mut text = Self {
            input,
            pending: Vec::new(),
            first: true,
            ended: false,
            line: 1,
            newline: b'\n',
            encoding,
            transcoded,
            packing,
        };
        text.fill(HEAD_BYTES)?;
        text.newline = newline_of(&text.pending);
        Ok(text)
    }

    /// What is known of the file's form so far, for `--verbose`.
    pub(crate) fn form(&self) -> String {
        let encoding = self.encoding.unwrap_or(if is_mostly_utf8(&self.pending) { UTF_8 } else { WINDOWS_1252 });
        format!("{}{}", self.packing, encoding.name())
    }

    /// How densely the lines lie at the start, if there are several.
    pub(crate) fn lines_per_byte(&self) -> Option<f64> {
        let lines = memchr::memchr_iter(self.newline, &self.pending).count();
        (lines > 1).then(|| lines as f64 / self.pending.len() as f64)
    }

    /// The next lines, enough to tell the file's form by.
    pub(crate) fn head(&self) -> Cow<'_, str> {
        let whole_lines = memchr::memrchr(self.newline, &self.pending).filter(|_| !self.ended);
        let head = &self.pending[..whole_lines.map_or(self.pending.len(), |end| end + 1)];
        if self.encoding.is_some() || is_mostly_utf8(head) {
            String::from_utf8_lossy(head)
        } else {
            WINDOWS_1252.decode_without_bom_handling(head).0
        }
    }

    pub(crate) fn skip_lines(&mut self, mut lines: u64) -> Result<()> {
        while lines > 0 && !self.pending.is_empty() {
            let ends = memchr::memchr_iter(self.newline, &self.pending).take(lines as usize);
            let (skipped, end) = ends.fold((0, 0), |(skipped, _), at| (skipped + 1, at + 1));
            lines -= skipped;
            self.skip_bytes(if lines == 0 { end } else { self.pending.len() });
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
                    let line = self.line;
                    return Err(Kind::Refused.error(format!("line {line}: this record is longer than 64 MiB; look there for a quote or a bracket that is never closed")));
                }
                None => wanted = self.pending.len() * 2,
            }
        };
        let rest = self.pending.split_off(end);
        let bytes = std::mem::replace(&mut self.pending, rest);
        let line = self.line;
        self.line += memchr::memchr_iter(self.newline, &bytes).count() as u64;
        let (text, damaged) = self.decode(bytes, line)?;
        Ok(Chunk { text, line, damaged, first: std::mem::take(&mut self.first), last: self.ended })
    }

    fn fill(&mut self, wanted: usize) -> Result<()> {
        let missing = wanted.saturating_sub(self.pending.len());
        if !self.ended && missing > 0 {
            self.pending.reserve_exact(missing);
            let read = self.input.by_ref().take(missing as u64).read_to_end(&mut self.pending);
            self.ended =
                read.map_err(|error| Error::from(error).within("the file cannot be read to its end"))? < missing;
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
        // Western words have a few accents. Where whole words are beyond ASCII, it is another script.
        let runs = || bytes.split(u8::is_ascii).map(<[u8]>::len);
        if runs().filter(|&run| run > 3).sum::<usize>() * 3 > runs().sum() {
            return Err(Kind::Refused.error(format!(
                "from line {line}, the text is neither UTF-8 nor Windows-1252; name its encoding, such as `encoding = \"windows-1251\"`"
            )));
        }
        self.encoding = Some(WINDOWS_1252);
        Ok((WINDOWS_1252.decode_without_bom_handling(&bytes).0.into_owned(), false))
    }
}

impl Chunk {
    /// Why the record `raw` cannot be read at all, if that is so.
    pub(crate) fn damage(&self, raw: &str) -> Option<String> {
        let damaged = self.damaged && raw.contains(char::REPLACEMENT_CHARACTER);
        damaged
            .then(|| "it has bytes that are not valid in the file's encoding (`encoding = \"…\"` names another)".into())
    }

    /// Gives the line and the text of the record at each position of `spans`.
    pub(crate) fn locator(
        self,
        newline: u8,
        span: impl Fn(usize) -> std::ops::Range<usize> + Send + 'static,
    ) -> Box<dyn FnMut(usize) -> (u64, String) + Send> {
        // Records are asked for in order, so counting goes on from the last one.
        let (mut counted, mut line) = (0, self.line);
        Box::new(move |row| {
            let span = span(row);
            if span.start < counted {
                (counted, line) = (0, self.line);
            }
            line += memchr::memchr_iter(newline, &self.text.as_bytes()[counted..span.start]).count() as u64;
            counted = span.start;
            (line, self.text[span].to_owned())
        })
    }
}

fn peek(mut input: Bytestream, bytes: u64) -> Result<(Vec<u8>, Bytestream)> {
    let mut start = Vec::new();
    input.by_ref().take(bytes).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Read::chain(Cursor::new(start), input))))
}

/// In UTF-16, every other byte of a separator, a digit or a Latin letter is zero.
fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    let zeros = |offset| start.iter().skip(offset).step_by(2).filter(|&&byte| byte == 0).count();
    let (even, odd) = (zeros(0), zeros(1));
    (even.max(odd) * 8 > start.len() && even.min(odd) * 4 < even.max(odd)).then_some(if odd > even {
        UTF_16LE
    } else {
        UTF_16BE
    })
}

/// Text in a legacy code page is almost never valid UTF-8 by chance, so any that is speaks for UTF-8.
fn is_mostly_utf8(bytes: &[u8]) -> bool {
    if simdutf8::basic::from_utf8(bytes).is_ok() {
        return true;
    }
    let (mut valid, mut invalid) = (0, 0);
    for part in bytes.utf8_chunks() {
        valid += if part.valid().is_ascii() { 0 } else { part.valid().chars().filter(|c| !c.is_ascii()).count() };
        invalid += usize::from(!part.invalid().is_empty());
    }
    valid * 4 >= invalid
}

/// A line ends in LF or CRLF, unless the first one outside quotes ends in CR alone.
fn newline_of(head: &[u8]) -> u8 {
    let mut quoted = false;
    let first = head.iter().position(|&byte| {
        quoted ^= byte == b'"';
        !quoted && matches!(byte, b'\r' | b'\n')
    });
    let after_returns = first.and_then(|at| head[at..].iter().find(|&&byte| byte != b'\r'));
    if after_returns == Some(&b'\n') || !head.contains(&b'\r') || (first.is_none() && head.contains(&b'\n')) {
        b'\n'
    } else {
        b'\r'
    }
}
