//! New files. A file is known by its key, and compared by its content.

use std::collections::{BTreeMap, HashMap, HashSet};

use datafusion::prelude::DataFrame;
use kindling_base::error::{Error, ErrorKind, Result};
use kindling_core::id::EntityId;
use kindling_core::pipe::OnChange;
use kindling_core::source::Format;
use kindling_core::words::{counted, quoted};
use kindling_formats::InferredType;
use kindling_formats::listing::SourceFile;

use super::{Backlog, Batch, IncrementalInput};
use crate::commit::Output;
use crate::commit::manifest::{FileLog, FileRecord, FileVersions, Manifest, Position};
use crate::read::FileRows;

/// How long a new file must have been unmodified before a stream reads it.
const MIN_FILE_AGE: chrono::TimeDelta = chrono::TimeDelta::seconds(1);

/// The lists of files that the output has read, oldest first, each with its manifest's number.
struct FileLists(Vec<(i64, BTreeMap<String, FileRecord>)>);

/// What the next file log is made from, if the batch is committed.
pub(super) struct Next {
    lists: FileLists,
    /// The files that are new, or whose entries are out of date.
    files: Vec<SourceFile>,
    moves: BTreeMap<String, FileRecord>,
    columns: InferredType,
}

impl FileLists {
    async fn load(output: &Output) -> Result<Self> {
        let Some(log) = output.last.as_ref().and_then(Manifest::file_log) else {
            return Ok(Self(Vec::new()));
        };
        let mut lists = Vec::new();
        for &number in &log.earlier {
            let manifest = Manifest::load(&output.table, number).await?;
            lists.extend(manifest.file_log().map(|log| (number, log.files.clone())));
        }
        lists.push((output.number, log.files.clone()));
        Ok(Self(lists))
    }

    fn get(&self, key: &str) -> Option<&FileRecord> {
        self.0.iter().rev().find_map(|(_, files)| files.get(key))
    }

    /// The files that gave rows. An empty one gave none, and once it is filled it may wait for a later batch.
    fn read(&self) -> impl Iterator<Item = (&String, &FileRecord)> {
        let keys = self.0.iter().flat_map(|(_, files)| files.keys());
        keys.filter_map(|key| Some((key, self.get(key).filter(|record| record.size > 0)?)))
    }

    fn has_read(&self, file: &SourceFile) -> bool {
        self.get(&file.key).is_some_and(|record| record.size > 0)
    }

    fn keys(&self) -> impl Iterator<Item = &String> {
        self.read().map(|(key, _)| key)
    }

    /// The lists, in which each of `files` that was read in another place is known under its new key. The second result
    /// is the entries that this changes.
    ///
    /// A file has moved if its old place no longer has its content, and a new one with its name or its time has.
    async fn with_moves(
        input: &IncrementalInput<'_>,
        files: &[SourceFile],
    ) -> Result<(Self, BTreeMap<String, FileRecord>)> {
        let mut lists = Self::load(input.output).await?;
        let present: HashMap<_, _> = files.iter().map(|file| (&file.key, file)).collect();
        let mut vacated: HashMap<u64, BTreeMap<&String, &FileRecord>> = HashMap::new();
        for (key, record) in lists.read() {
            if present.get(key).is_none_or(|file| !record.describes(file)) {
                vacated.entry(record.size).or_default().insert(key, record);
            }
        }
        let mut moves = BTreeMap::new();
        for file in files.iter().filter(|file| lists.get(&file.key).is_none_or(|record| !record.describes(file))) {
            let Some(same_size) = vacated.get_mut(&file.meta.size) else { continue };
            let is_alike = |(key, record): &(&&String, &&FileRecord)| {
                ***key != file.key && (record.describes(file) || has_same_name(key, &file.key))
            };
            let alike: Vec<_> = same_size.iter().filter(is_alike).map(|(key, record)| (*key, *record)).collect();
            for (key, record) in alike {
                let both = [file].into_iter().chain(present.get(key).copied()).cloned().collect();
                let hashes = input.sources.hashes(input.entity, both).await?;
                if hashes[0] != record.xxh3
                    || hashes.get(1) == Some(&record.xxh3)
                    || lists.get(&file.key).is_some_and(|own| own.size > 0)
                {
                    continue;
                }
                if !record.describes(file) {
                    input.sources.warnings.warn(format!(
                        "{}: {} has the name and the content of `{key}`, which was read and is gone, so it counts as moved and is not read",
                        input.entity.id, file.display_path
                    ));
                }
                moves.insert(key.clone(), FileRecord::default());
                moves.insert(file.key.clone(), FileRecord { modified: file.modified(), ..record.clone() });
                same_size.remove(key);
                break;
            }
        }
        if let Some((_, newest)) = lists.0.last_mut() {
            newest.extend(moves.clone());
        }
        Ok((lists, moves))
    }
}

/// Whether two keys have the same file name, and the same folders that give columns.
fn has_same_name(key: &str, other: &str) -> bool {
    let name = |key: &str| {
        let parts = key.rsplit('/').enumerate().filter(|(at, part)| *at == 0 || part.contains('='));
        parts.map(|(_, part)| part.to_owned()).collect::<Vec<_>>()
    };
    name(key) == name(other)
}

/// The size and time of each file that the incremental pipe of `output` has read.
pub(crate) async fn read_by(output: &Output) -> Result<FileVersions> {
    let lists = FileLists::load(output).await?;
    Ok(lists.read().map(|(key, record)| (key.clone(), (record.size, record.modified))).collect())
}

/// Refuses to compute everything from the `present` files of `id`, if one that was `read` is neither there nor moved.
pub(crate) fn guard_lost(id: &EntityId, read: &FileVersions, present: &[SourceFile]) -> Result<()> {
    let is_moved = |key: &str, (size, modified): (u64, i64)| {
        let mut others = present.iter().filter(|file| file.meta.size == size && !read.contains_key(&file.key));
        others.any(|file| file.modified() == modified || has_same_name(key, &file.key))
    };
    let keys: HashSet<_> = present.iter().map(|file| &file.key).collect();
    let lost = read.iter().filter(|(key, version)| version.0 > 0 && !keys.contains(key) && !is_moved(key, **version));
    missing_files(lost.map(|(key, _)| key), present).map_or(Ok(()), |missing| Err(would_lose(&missing, id)))
}

fn would_lose(missing: &str, id: &EntityId) -> Error {
    let problem = format!(
        "{missing}, and a full refresh would lose their rows; bring them back, or run with `--full-refresh --force`"
    );
    ErrorKind::Refused.error(problem).in_entity(id)
}

/// Says which of the files that were `read` are not among `present`, if any.
fn missing_files<'a>(read: impl Iterator<Item = &'a String>, present: &[SourceFile]) -> Option<String> {
    let present: HashSet<_> = present.iter().map(|file| &file.key).collect();
    let missing: HashSet<_> = read.filter(|key| !present.contains(key)).collect();
    let files = counted(missing.len() as u64, "file");
    missing
        .iter()
        .min()
        .map(|first| format!("it no longer has {files} that the output was built from, such as `{first}`"))
}

/// Refuses a refresh that would lose the rows of files that were `read`.
pub(super) fn guard_refresh<'a>(
    input: &IncrementalInput<'_>,
    read: impl Iterator<Item = &'a String>,
    present: &[SourceFile],
) -> Result<()> {
    let missing = missing_files(read, present).filter(|_| input.refresh && !input.may_lose_data);
    missing.map_or(Ok(()), |missing| Err(would_lose(&missing, &input.entity.id)))
}

pub(super) async fn batch(input: &IncrementalInput<'_>, files: &[SourceFile]) -> Result<Option<Batch>> {
    let (mut lists, mut moves) = if input.refresh && input.may_lose_data {
        (FileLists(Vec::new()), BTreeMap::new())
    } else {
        FileLists::with_moves(input, files).await?
    };
    if input.refresh {
        guard_refresh(input, lists.keys(), files)?;
        lists.0.clear();
        moves.clear();
    }
    let mut new = Vec::new();
    let mut changed = Vec::new();
    let mut touched = Vec::new();
    for file in files {
        match lists.get(&file.key) {
            Some(record) if record.describes(file) => {}
            // An empty file gave no rows, so filling it changes none.
            None | Some(FileRecord { size: 0, .. }) => new.push(file.clone()),
            Some(record) if record.size == file.meta.size => touched.push(file.clone()),
            Some(_) => changed.push(file.clone()),
        }
    }
    // A stream polls so often that it would catch a file half written.
    let is_too_recent = |file: &mut SourceFile| {
        input.waits_for_recent_files && (chrono::Utc::now() - file.meta.last_modified).abs() < MIN_FILE_AGE
    };
    let too_recent: Vec<_> = new.extract_if(.., is_too_recent).collect();
    let max_files = input.entity.source().and_then(|source| source.fetch_options.max_files).filter(|_| !input.refresh);
    let beyond_limit = new.split_off(max_files.map_or(new.len(), |max_files| new.len().min(max_files as usize)));
    let hashes = input.sources.hashes(input.entity, touched.clone()).await?;
    let differs =
        |(file, hash): &(&SourceFile, String)| lists.get(&file.key).is_some_and(|record| record.xxh3 != *hash);
    changed.extend(touched.iter().zip(hashes).filter(differs).map(|(file, _)| file.clone()));
    let to_record = [&new[..], &changed, &touched].concat();

    let mut rewritten = changed.first().map(|file| format!("{} changed after it was read", file.display_path));
    let on_change = input.incremental.on_change;
    let is_merged = input.write.updates_rows() && !input.write.keeps_versions() && on_change != OnChange::Refresh;
    // A partition is computed again from all its files, so the rules must see what a changed one now has.
    if is_merged || (input.write.replaces_partitions() && on_change == OnChange::Ignore) {
        if let Some(what) = rewritten.as_ref().filter(|_| on_change != OnChange::Ignore) {
            input.sources.warnings.warn(format!(
                "{}: {what}, and is merged again; rows that it has lost stay, unless the pipe has `on_change = refresh`",
                input.entity.id
            ));
        }
        new.extend(changed);
    } else if let Some(what) = rewritten.take() {
        input.allow_rewritten(&what)?;
    }
    if new.is_empty() {
        return Ok(None);
    }
    let known = input.known_columns();
    let FileRows { rows, columns, lacking } = input.sources.files(input.entity, new, known.clone()).await?;
    // In JSON a field is often left out, which matters only where its null takes the place of a value.
    let is_json = input.entity.source().is_some_and(|source| source.format == Format::Json);
    if !lacking.is_empty() && (input.write.updates_rows() || !is_json) {
        input.sources.warnings.warn(format!(
            "{}: a new file lacks {}, which earlier files had, so its rows have null there",
            input.entity.id,
            quoted(lacking)
        ));
    }
    // A Delta column keeps its type. Without leave to refresh, the write refuses if the output has the column as text.
    if let Some(name) = columns.newly_typed(&known).filter(|_| input.incremental.on_change == OnChange::Refresh) {
        return Err(
            input.cannot_continue(&format!("`{name}` was empty until now, and has values that are not text"), "")
        );
    }
    let is_whole_input = lists.0.is_empty();
    let unread: HashSet<_> = beyond_limit.iter().chain(&too_recent).map(|file| &file.key).collect();
    let input_so_far = files.iter().filter(|file| !unread.contains(&file.key)).cloned().collect::<Vec<_>>();
    Ok(Some(Batch {
        rewritten,
        backlog: Backlog { more: !beyond_limit.is_empty(), lag: Some(unread.len() as u64), ..Backlog::default() },
        input_so_far: Some(crate::read::Contents::Files(input_so_far.into())),
        ..Batch::new(rows, is_whole_input, super::Next::Files(Next { lists, files: to_record, moves, columns }))
    }))
}

/// The rows of all `files`, or of only those that have been read.
pub(super) async fn whole(input: &IncrementalInput<'_>, files: &[SourceFile], only_read: bool) -> Result<DataFrame> {
    let (lists, _) = FileLists::with_moves(input, files).await?;
    if let Some(missing) = missing_files(lists.keys(), files) {
        let problem = format!(
            "{missing}, so stored rows cannot be computed again; bring them back, or append the files to a table and read that"
        );
        return Err(ErrorKind::Refused.error(problem).in_entity(&input.entity.id));
    }
    let files = files.iter().filter(|file| !only_read || lists.has_read(file)).cloned().collect();
    Ok(input.sources.files(input.entity, files, input.known_columns()).await?.rows)
}

/// The rows to restate from: those of all `files`, or of only those that have been read.
pub(super) async fn restated(
    input: &IncrementalInput<'_>,
    files: &[SourceFile],
    takes_unread: bool,
    may_lose_rows: bool,
) -> Result<DataFrame> {
    let (lists, _) = FileLists::with_moves(input, files).await?;
    if let Some(missing) = missing_files(lists.keys(), files).filter(|_| !may_lose_rows) {
        let problem =
            format!("{missing}, and any of their rows that match would be lost; bring them back, or add `--force`");
        return Err(ErrorKind::Refused.error(problem).in_entity(&input.entity.id));
    }
    let files = files.iter().filter(|file| takes_unread || lists.has_read(file)).cloned().collect();
    Ok(input.sources.files(input.entity, files, input.known_columns()).await?.rows)
}

/// The position of a commit that reads no file.
pub(super) fn unchanged_position(output: &Output, log: &FileLog) -> Position {
    let own = (!log.files.is_empty()).then_some(output.number);
    Position::Files(FileLog {
        earlier: log.earlier.iter().copied().chain(own).collect(),
        files: BTreeMap::new(),
        columns: log.columns.clone(),
    })
}

impl Next {
    pub(super) async fn position(&self, input: &IncrementalInput<'_>) -> Result<Position> {
        let hashes = input.sources.hashes(input.entity, self.files.clone()).await?;
        let record = |(file, xxh3): (&SourceFile, _)| {
            (file.key.clone(), FileRecord { size: file.meta.size, modified: file.modified(), xxh3 })
        };
        let mut files = self.moves.clone();
        files.extend(self.files.iter().zip(hashes).map(record));
        // Taking in each list that is not twice as long keeps their number, and the times that
        // an entry is written, logarithmic in the number of files.
        let mut earlier = &self.lists.0[..];
        while let [rest @ .., (_, last)] = earlier
            && last.len() < 2 * files.len()
        {
            last.iter().for_each(|(key, record)| _ = files.entry(key.clone()).or_insert_with(|| record.clone()));
            earlier = rest;
        }
        Ok(Position::Files(FileLog {
            earlier: earlier.iter().map(|(number, _)| *number).collect(),
            files,
            columns: self.columns.clone(),
        }))
    }
}
