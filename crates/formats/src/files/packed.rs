//! The bytes of a file, unpacked if it is packed. The first bytes tell how, whatever the file is called.

use std::io::{self, Cursor, Read};

use bytesize::ByteSize;
use kindling_base::error::{Error, ErrorKind, Result};

use super::listing::SourceFile;
use super::zip;
use crate::scan::Scan;

/// Any file may unpack to this many bytes.
pub(crate) const ALLOWED_BYTES: u64 = 1_000_000_000;
/// A file may unpack to this many times its own size. Real tables seldom pass 50.
const ALLOWED_RATIO: u64 = 200;
/// A file that has given this many times its size, and `MEASURED_BYTES`, is measured before more of it is parsed.
const MEASURED_RATIO: u64 = 20;
const MEASURED_BYTES: u64 = 4 << 20;

pub(crate) type ByteStream = Box<dyn Read + Send>;

/// The unpacked bytes of `file`, and the name of its packing if it has one.
pub(crate) fn open(scan: &Scan, file: &SourceFile) -> Result<(ByteStream, Option<&'static str>)> {
    let (input, packing) = unpack(scan, file)?;
    let (start, input) = peek(input, 512)?;
    if let Some(problem) = other_format(&start) {
        return Err(ErrorKind::Refused.error(problem));
    }
    if packing.is_none() {
        return Ok((input, None));
    }
    let limit = limit(scan, file);
    Ok((Box::new(Limited { input, read: 0, limit, unmeasured: Some((scan.clone(), file.clone())) }), packing))
}

/// The most bytes that `file` may unpack to.
pub(super) fn limit(scan: &Scan, file: &SourceFile) -> u64 {
    scan.options.max_unpacked.unwrap_or(ALLOWED_BYTES.max(file.meta.size.saturating_mul(ALLOWED_RATIO)))
}

pub(crate) fn too_large(limit: u64) -> Error {
    ErrorKind::Refused.error(format!(
        "it unpacks to more than the limit of {}; if that is expected, allow more with `max_unpacked = \"…\"`",
        ByteSize(limit).display().si()
    ))
}

/// The first `bytes` of `input`, and all of `input` again.
pub(crate) fn peek(mut input: ByteStream, bytes: u64) -> Result<(Vec<u8>, ByteStream)> {
    let mut start = Vec::new();
    input.by_ref().take(bytes).read_to_end(&mut start).map_err(read_error)?;
    Ok((start.clone(), Box::new(Read::chain(Cursor::new(start), input))))
}

/// The error of a failed read. A refusal that one of our own readers has put inside it is passed on as it is.
pub(crate) fn read_error(error: io::Error) -> Error {
    error.downcast::<Error>().unwrap_or_else(|error| Error::from(error).within("the file cannot be read to its end"))
}

fn unpack(scan: &Scan, file: &SourceFile) -> Result<(ByteStream, Option<&'static str>)> {
    if let Some(member) = &file.member {
        return Ok((member.open(scan, file)?, Some("zip")));
    }
    let (magic, input) = peek(scan.byte_reader(file)?, 10)?;
    Ok(match magic[..] {
        [0x1f, 0x8b, ..] => (Box::new(flate2::read::MultiGzDecoder::new(input)), Some("gzip")),
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            (Box::new(zstd::Decoder::new(input)?), Some("zstd"))
        }
        _ if is_bzip2(&magic) => (Box::new(bzip2::read::MultiBzDecoder::new(input)), Some("bzip2")),
        [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => match &zip::members(scan, file)?[..] {
            [only] => unpack(scan, only)?,
            _ => {
                let problem =
                    "this zip archive holds several files; give it a name that ends in `.zip` to read them all";
                return Err(ErrorKind::Refused.error(problem));
            }
        },
        _ => (input, None),
    })
}

/// `BZh` may also start a header, so the mark of the first block, or of the stream's end, must follow.
fn is_bzip2(start: &[u8]) -> bool {
    matches!(start, [b'B', b'Z', b'h', b'1'..=b'9', rest @ ..] if rest.starts_with(b"1AY&SY") || rest.starts_with(b"\x17rE8P\x90"))
}

/// What is wrong with reading as text a file that starts with these bytes.
fn other_format(start: &[u8]) -> Option<String> {
    let packed = |name: &str| {
        format!(
            "this file is packed with {name}, which is not read; unpack it, or pack it with gzip, zstd, bzip2 or zip"
        )
    };
    Some(match start {
        [0x1f, 0x8b, ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] | [b'P', b'K', 3, 4, ..] => PACKED_TWICE.into(),
        _ if is_bzip2(start) => PACKED_TWICE.into(),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => packed("xz"),
        [b'7', b'z', 0xbc, 0xaf, ..] => packed("7z"),
        [b'R', b'a', b'r', b'!', 0x1a, ..] => packed("rar"),
        [0x04, 0x22, 0x4d, 0x18, ..] => packed("lz4"),
        [0xff, 6, 0, 0, b's', b'N', ..] => packed("snappy"),
        [0x1f, 0x9d, ..] => packed("compress"),
        _ if matches!(start.get(257..265), Some(b"ustar\x0000" | b"ustar  \0")) => packed("tar"),
        [0xd0, 0xcf, 0x11, 0xe0, ..] => zip::IS_WORKBOOK.into(),
        [b'P', b'A', b'R', b'1', 0x15 | 0, ..] => "this is a Parquet file; read it with `parquet = \"…\"`".into(),
        [b'%', b'P', b'D', b'F', b'-', ..] => "this is a PDF document and not text; export the table as CSV".into(),
        _ => return None,
    })
}

const PACKED_TWICE: &str = "this file is packed twice; unpack it once";

/// Unpacked bytes, which end in an error once there are more than `limit`.
struct Limited {
    input: ByteStream,
    read: u64,
    limit: u64,
    /// The file, until its unpacked size has been measured.
    unmeasured: Option<(Scan, SourceFile)>,
}

impl Limited {
    /// Unpacking alone is many times quicker than parsing, so a file that swells is unpacked once to learn its size.
    fn check(&mut self) -> Result<()> {
        let read = self.read;
        let swells = |(_, file): &mut (Scan, SourceFile)| {
            file.member.is_none() && read > MEASURED_BYTES.max(file.meta.size.saturating_mul(MEASURED_RATIO))
        };
        let size = match self.unmeasured.take_if(swells) {
            Some((scan, file)) => {
                let mut all = unpack(&scan, &file)?.0.take(self.limit.saturating_add(1));
                io::copy(&mut all, &mut io::sink()).map_err(read_error)?
            }
            None => read,
        };
        if size > self.limit { Err(too_large(self.limit)) } else { Ok(()) }
    }
}

impl Read for Limited {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        self.read += count as u64;
        self.check().map_err(io::Error::other)?;
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use kindling_core::source::Format;

    use super::*;

    fn bzip2(bytes: &[u8]) -> Vec<u8> {
        let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
        encoder.write_all(bytes).unwrap();
        encoder.finish().unwrap()
    }

    /// Reads at most `wanted` bytes.
    fn read(content: &[u8], max_unpacked: Option<u64>, wanted: u64) -> Result<Vec<u8>, String> {
        let mut scan = Scan::for_test(Format::Csv, Vec::new());
        scan.options.max_unpacked = max_unpacked;
        let (input, _) = open(&scan, &scan.put_test_file("a", content)).map_err(|error| error.to_string())?;
        let mut bytes = Vec::new();
        input.take(wanted).read_to_end(&mut bytes).map_err(|error| read_error(error).to_string())?;
        Ok(bytes)
    }

    #[test]
    fn bzip2_is_read_to_the_end_of_its_last_stream() {
        assert_eq!(read(&[bzip2(b"a\n"), bzip2(b"1\n")].concat(), None, 99).unwrap(), b"a\n1\n");
        assert_eq!(read(b"BZh9,b\n1,2\n", None, 99).unwrap(), b"BZh9,b\n1,2\n");
        assert!(read(&bzip2(b"a\n1\n")[..20], None, 99).unwrap_err().contains("cannot be read to its end"));
    }

    #[test]
    fn a_file_that_swells_is_refused_long_before_the_limit_is_parsed() {
        let packed = zstd::encode_all(&vec![b'\n'; 1 << 20][..], 1).unwrap().repeat(40);
        assert!(read(&packed, Some(30_000_000), 5 << 20).unwrap_err().contains("limit of 30.0 MB"));
        assert_eq!(read(&packed, Some(40 << 20), u64::MAX).unwrap().len(), 40 << 20);
    }

    #[test]
    fn what_is_not_text_is_named() {
        assert!(read(b"\xfd7zXZ\0\0\x04", None, 99).unwrap_err().contains("packed with xz"));
        assert!(read(&bzip2(&bzip2(b"a\n")), None, 99).unwrap_err().contains("packed twice"));
    }
}
