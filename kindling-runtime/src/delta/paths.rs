//! The paths of data files, as the log has them.
//!
//! The log holds URIs, and delta-rs gives them to us decoded. A path may be relative to the table, absolute, or a URL.

use std::collections::HashMap;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;
use datafusion::object_store::path::Path;
use deltalake::kernel::{DeletionVectorDescriptor, StorageType};
use deltalake::table::state::DeltaTableState;
use kindling_base::error::{Error, ErrorKind, Result};
use kindling_base::storage;
use percent_encoding::percent_decode_str;

/// Where the file with the decoded path `file` is, for the table at `root`.
pub(crate) fn locate(root: &Path, file: &str) -> Result<Path> {
    let is_scheme = |word: &str| word.chars().all(|c| c.is_ascii_alphanumeric() || "+-.".contains(c));
    let url = file.split_once(":/").filter(|(scheme, _)| is_scheme(scheme));
    let (start, rest) = match url.map(|(scheme, rest)| (scheme.to_ascii_lowercase(), rest)) {
        Some((scheme, rest)) if scheme == "file" => (Path::default(), rest.strip_prefix("/localhost/").unwrap_or(rest)),
        Some((scheme, rest)) if storage::is_cloud_scheme(&scheme) => {
            let (bucket, key) = rest.trim_start_matches('/').split_once('/').unwrap_or_default();
            (storage::locate(&format!("{scheme}://{bucket}"))?, key)
        }
        Some((scheme, _)) => {
            return Err(ErrorKind::Refused.error(format!(
                "the log of {} names the file {file}, and Kindling reads local paths and object stores, not `{scheme}:`",
                storage::display_path(root)
            )));
        }
        None if file.starts_with('/') => (storage::top_of(root), file),
        None => (root.clone(), file),
    };
    let mut parts: Vec<_> = start.as_ref().split('/').filter(|part| !part.is_empty()).collect();
    for part in rest.split('/') {
        match part {
            "" | "." => {}
            ".." => drop(parts.pop()),
            _ => parts.push(part),
        }
    }
    Path::parse(parts.join("/")).map_err(Error::other)
}

/// The decoded path of the file that holds a deletion vector, or `None` if the vector is in the log itself.
pub(crate) fn of_deletion_vector(vector: &DeletionVectorDescriptor) -> Result<Option<String>> {
    /// A UUID has this many characters in Z85. Those before it name a folder.
    const UUID_CHARACTERS: usize = 20;
    let text = &vector.path_or_inline_dv;
    let relative = || {
        let (folder, id) = text.split_at_checked(text.len().checked_sub(UUID_CHARACTERS)?)?;
        let id = uuid::Uuid::from_slice(&z85::decode(id).ok()?).ok()?;
        Some(format!("./{folder}/deletion_vector_{id}.bin"))
    };
    match vector.storage_type {
        StorageType::Inline => Ok(None),
        StorageType::AbsolutePath => Ok(Some(percent_decode_str(text).decode_utf8_lossy().into_owned())),
        StorageType::UuidRelativePath => {
            relative().map(Some).ok_or_else(|| Error::msg(format!("`{text}` names no file of deletion vectors")))
        }
    }
}

/// How the log spells the live files, by their decoded paths.
///
/// Writers encode different characters, and a `remove` matches only an `add` with the very same text.
pub(super) fn spellings(state: &DeltaTableState) -> Result<HashMap<String, Vec<String>>> {
    let mut spellings = HashMap::<_, Vec<_>>::new();
    for files in state.add_actions_batches(false)? {
        let paths = cast(files.column(files.schema().index_of("path")?), &DataType::Utf8)?;
        for path in paths.as_string::<i32>().iter().flatten() {
            let decoded = percent_decode_str(path).decode_utf8_lossy().into_owned();
            spellings.entry(decoded).or_default().push(path.to_owned());
        }
    }
    Ok(spellings)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(root: &str, file: &str, expected: &str) {
        assert_eq!(locate(&Path::parse(root).unwrap(), file).unwrap().as_ref(), expected);
    }

    #[test]
    fn each_spelling_of_a_path_finds_the_same_file() {
        for file in [
            "a b/x.parquet",
            "./a b//x.parquet",
            "../t/a b/x.parquet",
            "/lake/t/a b/x.parquet",
            "file:/lake/t/a b/x.parquet",
            "FILE:///lake/t/a b/x.parquet",
            "file://localhost/lake/t/a b/x.parquet",
        ] {
            check("lake/t", file, "lake/t/a b/x.parquet");
        }
        check("lake/t", "at=10:/x.parquet", "lake/t/at=10:/x.parquet");
        check("s3:/bucket/t", "/other/x.parquet", "s3:/bucket/other/x.parquet");
    }

    #[test]
    fn an_unknown_scheme_is_refused() {
        let error = locate(&Path::from("lake/t"), "dbfs:/mnt/t/x.parquet").unwrap_err();
        assert!(error.to_string().contains("not `dbfs:`"), "{error}");
    }

    #[test]
    fn a_deletion_vector_names_its_file() {
        let id = uuid::Uuid::from_u128(0x0123_4567_89ab_cdef_0123_4567_89ab_cdef);
        let vector = |text: String| DeletionVectorDescriptor {
            storage_type: StorageType::UuidRelativePath,
            path_or_inline_dv: text,
            offset: Some(1),
            size_in_bytes: 1,
            cardinality: 1,
        };
        let path = of_deletion_vector(&vector(format!("ab{}", z85::encode(id.as_bytes())))).unwrap().unwrap();
        check("t", &path, &format!("t/ab/deletion_vector_{id}.bin"));
        assert!(of_deletion_vector(&vector("short".into())).is_err());
    }
}
