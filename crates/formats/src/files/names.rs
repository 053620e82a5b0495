//! What the name of a file says of whether a source reads it.

use std::collections::HashSet;

use kindling_core::source::Format;
use kindling_core::words::{printable, quoted};

use crate::format::{FileFormat, file_format};

const STREAM_SUFFIXES: [&str; 6] = [".gz", ".gzip", ".zst", ".zstd", ".bz2", ".bzip2"];

/// Whether the name is that of a hidden file, or of one still being written.
pub(super) fn is_ignored(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    let unfinished = [".tmp", ".temp", ".part", ".partial", ".filepart", ".crdownload", "._copying_", ".swp", "~"];
    name.starts_with('.')
        || name.starts_with("~$")
        || (name.starts_with('_') && !name.contains('='))
        || unfinished.iter().any(|end| name.ends_with(end))
}

/// Whether a path is ignored, and is so clearly a tool's own file that nobody needs to be told. `_orders.csv` is not.
pub(super) fn is_litter(key: &str, format: Format) -> bool {
    let name = file_name(key);
    let may_be_data = name.starts_with('_') && name.contains('.') && has_extension(name, format);
    key.rsplit('/').skip(usize::from(may_be_data)).any(is_ignored)
}

pub(super) fn file_name(key: &str) -> &str {
    key.rsplit('/').next().unwrap_or(key)
}

pub(super) fn is_zip(key: &str) -> bool {
    key.to_ascii_lowercase().ends_with(".zip")
}

/// Whether a name says that its file is packed. That serves for estimates; reading goes by the first bytes.
pub(crate) fn is_packed(key: &str) -> bool {
    let key = key.to_ascii_lowercase();
    is_zip(&key) || STREAM_SUFFIXES.iter().any(|suffix| key.ends_with(suffix))
}

/// Whether a file in a folder is of the source's format. Many jobs write parts with no extension.
pub(super) fn has_extension(key: &str, format: Format) -> bool {
    let name = file_name(key).to_ascii_lowercase();
    if let Some(stem) = name.strip_suffix(".zip") {
        let is_text = file_format(format).is_some_and(FileFormat::is_text);
        return is_text && !is_of_another_format(stem, format);
    }
    let name = STREAM_SUFFIXES.iter().find_map(|suffix| name.strip_suffix(suffix)).unwrap_or(&name);
    let known = file_format(format).map(FileFormat::extensions).unwrap_or_default();
    name.rsplit_once('.')
        .map_or_else(|| name.contains(|c: char| c.is_ascii_digit()), |(_, extension)| known.contains(&extension))
}

fn is_of_another_format(key: &str, format: Format) -> bool {
    file_name(key).contains('.') && Format::built_in().any(|other| other != format && has_extension(key, other))
}

/// The zip and bzip2 files among `keys` that seem to have been unpacked where they lie, so that reading both would
/// double the rows.
pub(super) fn unpacked_in_place<'a>(keys: &[&'a str]) -> HashSet<&'a str> {
    let packed_stem = |key: &'a str| {
        let (stem, extension) = key.rsplit_once('.')?;
        ["zip", "bz2", "bzip2"].iter().any(|known| extension.eq_ignore_ascii_case(known)).then_some(stem)
    };
    let packed: Vec<_> = keys.iter().filter_map(|key| Some((*key, packed_stem(key)?))).collect();
    if packed.is_empty() {
        return HashSet::new();
    }
    let plain = keys.iter().filter(|key| packed_stem(key).is_none());
    let stems: HashSet<_> =
        plain.flat_map(|key| key.match_indices(['.', '/']).map(|(end, _)| &key[..end]).chain([*key])).collect();
    packed.into_iter().filter(|(_, stem)| stems.contains(stem)).map(|(key, _)| key).collect()
}

/// Which of the files in an archive are read. A lone file may have any extension that no other format has, and a `.txt`
/// beside other data is taken for its notes.
pub(super) fn data_in_archive(keys: &[&str], format: Format) -> Vec<bool> {
    if let [only] = keys {
        return vec![!is_of_another_format(only, format)];
    }
    let is_data = |key: &str| has_extension(key, format) && !is_ignored(file_name(key));
    let is_txt = |key: &str| key.to_ascii_lowercase().ends_with(".txt");
    let has_others = keys.iter().any(|key| is_data(key) && !is_txt(key));
    keys.iter().map(|key| is_data(key) && !(has_others && is_txt(key))).collect()
}

/// The first few of `names`, for a message.
pub(crate) fn listed(names: &[String]) -> String {
    const SHOWN: usize = 20;
    let shown = quoted(names.iter().take(SHOWN).map(|name| printable(name, false)));
    if names.len() > SHOWN { format!("{shown} and {} more", names.len() - SHOWN) } else { shown }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_gives_the_files_of_the_source_format() {
        let formats = |key| Format::built_in().filter(|format| has_extension(key, *format)).collect::<Vec<_>>();
        assert_eq!(formats("2024/orders.TSV.gz"), [Format::Csv]);
        assert_eq!(formats("orders.ndjson.bz2"), [Format::Json]);
        assert_eq!(formats("orders.csv.zip"), [Format::Csv]);
        assert_eq!(formats("orders 2024.zip"), [Format::Csv, Format::Json]);
        assert_eq!(formats("part-0.snappy.parquet"), [Format::Parquet]);
        assert_eq!(formats("Budget.XLSX"), [Format::Excel]);
        assert!(formats("v1.0/README").is_empty());
        assert!(has_extension("part-00000", Format::Csv));
    }

    #[test]
    fn only_a_hidden_file_that_may_be_data_is_worth_naming() {
        for key in ["_SUCCESS", "_committed_17", ".a.csv.crc", "a.csv.part", "_temporary/a.csv", "__MACOSX/._a.csv"] {
            assert!(is_litter(key, Format::Csv), "{key}");
        }
        assert!(!is_litter("2024/_orders.csv", Format::Csv));
    }

    #[test]
    fn an_archive_beside_its_own_content_is_found() {
        let keys = ["a.csv", "a.zip", "b.csv", "b.csv.bz2", "c.zip", "c/1.csv", "d.zip", "dd.csv"];
        assert_eq!(unpacked_in_place(&keys), HashSet::from(["a.zip", "b.csv.bz2", "c.zip"]));
    }

    #[test]
    fn an_archive_gives_its_data_and_not_its_notes() {
        assert_eq!(data_in_archive(&["a.csv", "README.txt", "b.json"], Format::Csv), [true, false, false]);
        assert_eq!(data_in_archive(&["a.txt", "b.txt"], Format::Csv), [true, true]);
        assert_eq!(data_in_archive(&["export.dat"], Format::Csv), [true]);
        assert_eq!(data_in_archive(&["export.json"], Format::Csv), [false]);
    }
}
