//! The files in a zip archive. Each is read like a file in a folder, and none is held in memory.

use std::io::{self, Read, Seek, SeekFrom};

use bytes::Bytes;
use datafusion::object_store::{GetOptions, ObjectMeta};
use kindling_base::error::{Error, ErrorKind, Result};
use kindling_base::storage::Store;
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;
use zip::result::ZipError;
use zip::{CompressionMethod, ZipArchive};

use super::listing::SourceFile;
use super::names;
use super::packed::{self, ByteStream};
use crate::scan::Scan;

pub(super) const IS_WORKBOOK: &str = "this is a workbook; read it with `excel = \"…\"`, or save it as CSV";

/// Where one file is in its archive, and what it must unpack to.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Member {
    start: u64,
    packed_size: u64,
    size: u64,
    crc: u32,
    method: Method,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
enum Method {
    Stored,
    Deflate,
    Bzip2,
    Zstd,
}

/// The files to read for `file`: those in it if it is named as a zip archive, and otherwise itself.
pub(crate) fn expand(scan: &Scan, file: &SourceFile) -> Result<Vec<SourceFile>> {
    let is_archive = names::is_zip(&file.key) && file.meta.size > 0 && scan.file_format()?.is_text();
    if is_archive { members(scan, file) } else { Ok(vec![file.clone()]) }
}

/// The files of the source's format in the archive `file`. There is at least one, and the others are named in a warning.
pub(super) fn members(scan: &Scan, file: &SourceFile) -> Result<Vec<SourceFile>> {
    let mut archive = ZipArchive::new(RangeReader::new(scan, file, 0, 64 << 10)).map_err(damaged)?;
    if archive.index_for_name("[Content_Types].xml").or(archive.index_for_name("META-INF/manifest.xml")).is_some() {
        return Err(ErrorKind::Refused.error(IS_WORKBOOK));
    }
    if archive.has_duplicate_names() {
        return Err(ErrorKind::Refused.error("two files in this zip archive have the same name; pack it again"));
    }
    let mut all = Vec::new();
    for (index, name) in archive.file_names().enumerate() {
        let name = name.map_err(damaged)?.replace('\\', "/");
        let name = name.trim_start_matches("./");
        if !name.ends_with('/') && !names::is_litter(name, scan.format) {
            all.push((index, name.to_owned()));
        }
    }
    let is_data = names::data_in_archive(&all.iter().map(|(_, name)| name.as_str()).collect::<Vec<_>>(), scan.format);
    let mut members = Vec::new();
    let mut passed_over = Vec::new();
    let mut size = 0_u64;
    for ((index, name), is_data) in all.into_iter().zip(is_data) {
        if !is_data {
            passed_over.push(name);
            continue;
        }
        let member = Member::at(&mut archive, index).map_err(|error| error.within(format!("`{name}`")))?;
        size = size.saturating_add(member.size);
        let folders = file.key.rsplit_once('/').map_or("", |(folders, _)| folders);
        members.push(SourceFile {
            key: format!("{folders}/{name}"),
            display_path: format!("{}/{name}", file.display_path),
            meta: file.meta.clone(),
            member: Some(member),
        });
    }
    if size > packed::limit(scan, file) {
        return Err(packed::too_large(packed::limit(scan, file)));
    }
    let others = names::listed(&passed_over);
    if members.is_empty() {
        let holds = if passed_over.is_empty() { String::new() } else { format!(", only {others}") };
        return Err(ErrorKind::Refused.error(format!(
            "this zip archive holds no {} file{holds}; move it away, or leave it out with a glob in the path",
            scan.format
        )));
    }
    if !passed_over.is_empty() {
        scan.warn(file, "archive", &format!("passed over in the archive: {others}"));
    }
    Ok(members)
}

fn damaged(error: ZipError) -> Error {
    match error {
        ZipError::Io(error) if error.kind() != io::ErrorKind::UnexpectedEof => packed::read_error(error),
        error => ErrorKind::Refused
            .error(format!("this is not a whole zip archive or workbook ({error}); fetch it again, or save it as CSV")),
    }
}

impl Member {
    fn at(archive: &mut ZipArchive<RangeReader>, index: usize) -> Result<Self> {
        let entry = archive.by_index_raw(index).map_err(damaged)?;
        if entry.encrypted() {
            return Err(ErrorKind::Refused.error("it is protected by a password; unpack the archive first"));
        }
        let methods = [
            (CompressionMethod::STORE, Method::Stored),
            (CompressionMethod::DEFLATE, Method::Deflate),
            (CompressionMethod::BZIP2, Method::Bzip2),
            (CompressionMethod::ZSTD, Method::Zstd),
        ];
        let Some((_, method)) = methods.into_iter().find(|(known, _)| *known == entry.compression()) else {
            let problem = "it is packed by a method other than deflate, bzip2 or zstd; unpack the archive first";
            return Err(ErrorKind::Refused.error(problem));
        };
        let start = entry.data_start().ok_or("the archive does not say where it starts")?;
        Ok(Self { start, packed_size: entry.compressed_size(), size: entry.size(), crc: entry.crc32(), method })
    }

    /// The unpacked bytes. The `zip` crate's own reader borrows its archive, and so cannot be kept in a plan.
    pub(super) fn open(&self, scan: &Scan, file: &SourceFile) -> Result<ByteStream> {
        let packed =
            RangeReader::new(scan, file, self.start, self.packed_size.clamp(1, 4 << 20)).take(self.packed_size);
        let unpacked: ByteStream = match self.method {
            Method::Stored => Box::new(packed),
            Method::Deflate => Box::new(flate2::read::DeflateDecoder::new(packed)),
            Method::Bzip2 => Box::new(bzip2::read::BzDecoder::new(packed)),
            Method::Zstd => Box::new(zstd::Decoder::new(packed)?),
        };
        Ok(Box::new(Verified { input: flate2::CrcReader::new(unpacked), read: 0, member: self.clone() }))
    }
}

/// The bytes of a member, which end in an error unless they have the size and the checksum that the archive states.
struct Verified {
    input: flate2::CrcReader<ByteStream>,
    read: u64,
    member: Member,
}

impl Read for Verified {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        self.read += count as u64;
        let has_ended = count == 0 && !buffer.is_empty();
        let is_whole = self.read == self.member.size && self.input.crc().sum() == self.member.crc;
        if self.read > self.member.size || (has_ended && !is_whole) {
            let problem =
                "it does not unpack to the size and checksum that the archive states; fetch the archive again";
            return Err(io::Error::other(ErrorKind::Refused.error(problem)));
        }
        Ok(count)
    }
}

/// Reads a stored file from any position, a block at a time.
struct RangeReader {
    store: Store,
    runtime: Handle,
    meta: ObjectMeta,
    position: u64,
    block_size: u64,
    block_start: u64,
    block: Bytes,
}

impl RangeReader {
    fn new(scan: &Scan, file: &SourceFile, position: u64, block_size: u64) -> Self {
        Self {
            store: scan.store.clone(),
            runtime: scan.runtime.clone(),
            meta: file.meta.clone(),
            position,
            block_size,
            block_start: 0,
            block: Bytes::new(),
        }
    }
}

impl Read for RangeReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.position >= self.meta.size {
            return Ok(0);
        }
        if !(self.block_start..self.block_start + self.block.len() as u64).contains(&self.position) {
            let range = self.position..self.meta.size.min(self.position + self.block_size);
            let options = GetOptions::new().with_range(Some(range)).with_if_match(self.meta.e_tag.clone());
            let fetch = async { self.store.get_opts(&self.meta.location, options).await?.bytes().await };
            self.block = self.runtime.block_on(fetch).map_err(|error| io::Error::other(Error::from(error)))?;
            self.block_start = self.position;
        }
        let count = (&self.block[(self.position - self.block_start) as usize..]).read(buffer)?;
        self.position += count as u64;
        Ok(count)
    }
}

impl Seek for RangeReader {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::End(offset) => self.meta.size.checked_add_signed(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
        };
        self.position = position.ok_or(io::ErrorKind::UnexpectedEof)?;
        Ok(self.position)
    }
}

#[cfg(test)]
mod tests {
    use kindling_core::source::Format;

    use super::*;
    use crate::test_scan::zipped;

    fn scan() -> Scan {
        Scan::for_test(Format::Csv, Vec::new())
    }

    #[test]
    fn each_file_of_an_archive_is_read_on_its_own() {
        let files =
            [("day=1/a.csv", "n,v\n1,x\n"), ("b.tsv", "v\tn\ny\t2\n"), ("__MACOSX/._b.tsv", "?"), ("about.pdf", "?")];
        scan().check_read("all.zip", zipped(&files), "n|v|day / 1|x|1 / 2|y|-", "in the archive: `about.pdf`");
        scan().check_read("misnamed.csv", zipped(&files[1..3]), "v|n / y|2", "");
        scan().check_refused("all.zip", zipped(&[("a.csv", "n,v\n1,x\n2\n")]), "all.zip/a.csv, line 3");
    }

    #[test]
    fn an_archive_that_cannot_be_read_says_why() {
        let whole = zipped(&[("a.csv", "n\n1\n")]);
        scan().check_refused("a.zip", &whole[..whole.len() - 9], "not a whole zip archive");
        scan().check_refused(
            "a.zip",
            zipped(&[("a.jpg", "?"), ("b.jpg", "?")]),
            "holds no csv file, only `a.jpg`, `b.jpg`",
        );
        scan().check_refused("a.csv", zipped(&[("[Content_Types].xml", "?")]), "`excel = ");
        scan().with(&[("max_unpacked", "3B")]).check_refused("a.zip", &whole, "more than the limit of 3 B");
    }

    #[test]
    fn a_wrong_checksum_or_size_is_refused() {
        // These are the offsets of the checksum and of the unpacked size in an entry of the directory.
        for offset in [16, 24] {
            let mut archive = zipped(&[("a.csv", "n\n1\n")]);
            let entry = memchr::memmem::rfind(&archive, b"PK\x01\x02").unwrap();
            archive[entry + offset] ^= 6;
            scan().check_refused("a.zip", archive, "size and checksum");
        }
    }
}
