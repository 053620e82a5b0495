//! New files. A file is known by its key, and compared by its content.

use std::collections::{BTreeMap, HashSet};

use datafusion::prelude::DataFrame;
use kindling_core::pipe::{OnChange, Write};
use kindling_core::words::counted;

use super::{Backlog, Batch, Intake};
use crate::commit::Output;
use crate::commit::manifest::{FileLog, Manifest, Position, Seen};
use crate::error::{Kind, Result};
use crate::source::Guess;
use crate::source::listing::SourceFile;

/// How long a new file must have stood still before a stream reads it.
const SETTLING: chrono::TimeDelta = chrono::TimeDelta::seconds(1);

/// The lists of files that the output has read, oldest first, each with its manifest's number.
struct Lists(Vec<(i64, BTreeMap<String, Seen>)>);

pub(super) struct Next {
    lists: Lists,
    /// The files that are new, or whose entries are out of date.
    files: Vec<SourceFile>,
    columns: Guess,
}

impl Lists {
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

    fn get(&self, key: &str) -> Option<&Seen> {
        self.0.iter().rev().find_map(|(_, files)| files.get(key))
    }

    fn keys(&self) -> impl Iterator<Item = &String> {
        self.0.iter().flat_map(|(_, files)| files.keys())
    }
}

/// Says which of the files that were `read` are not among `present`, if any.
fn gone<'a>(read: impl Iterator<Item = &'a String>, present: &[SourceFile]) -> Option<String> {
    let present: HashSet<_> = present.iter().map(|file| &file.key).collect();
    let gone: HashSet<_> = read.filter(|key| !present.contains(key)).collect();
    let files = counted(gone.len() as u64, "file");
    gone.iter().min().map(|first| format!("it no longer has {files} that the output was built from, such as `{first}`"))
}

/// Refuses a refresh that would lose the rows of files that were `read`.
pub(super) fn guard_refresh<'a>(
    intake: &Intake<'_>,
    read: impl Iterator<Item = &'a String>,
    present: &[SourceFile],
) -> Result<()> {
    match gone(read, present).filter(|_| intake.refresh && !intake.may_lose) {
        Some(gone) => Err(Kind::Refused.error(format!(
            "{}: {gone}, and a full refresh would lose their rows; bring them back, or run with `--full-refresh --force`",
            intake.entity.id
        ))),
        None => Ok(()),
    }
}

pub(super) async fn batch(intake: &Intake<'_>, files: &[SourceFile]) -> Result<Option<Batch>> {
    let mut lists =
        if intake.refresh && intake.may_lose { Lists(Vec::new()) } else { Lists::load(intake.output).await? };
    if intake.refresh {
        guard_refresh(intake, lists.keys(), files)?;
        lists.0.clear();
    }
    let (mut new, mut changed, mut touched) = (Vec::new(), Vec::new(), Vec::new());
    for file in files {
        match lists.get(&file.key) {
            Some(seen) if (seen.size, seen.modified) == (file.meta.size, file.modified()) => {}
            // An empty file gave no rows, so filling it changes none.
            None | Some(Seen { size: 0, .. }) => new.push(file.clone()),
            Some(seen) if seen.size == file.meta.size => touched.push(file.clone()),
            Some(_) => changed.push(file.clone()),
        }
    }
    // A stream looks so often that it would catch a file half written.
    let is_settling =
        |file: &mut SourceFile| intake.settles && (chrono::Utc::now() - file.meta.last_modified).abs() < SETTLING;
    let settling: Vec<_> = new.extract_if(.., is_settling).collect();
    let most = intake.entity.source().and_then(|source| source.intake.max_files).filter(|_| !intake.refresh);
    let left = new.split_off(most.map_or(new.len(), |most| new.len().min(most as usize)));
    let hashes = intake.sources.hashes(intake.entity, touched.clone()).await?;
    let differs = |(file, hash): &(&SourceFile, String)| lists.get(&file.key).is_some_and(|seen| seen.xxh3 != *hash);
    changed.extend(touched.iter().zip(hashes).filter(differs).map(|(file, _)| file.clone()));
    let noted = [&new[..], &changed, &touched].concat();

    let mut rewritten = changed.first().map(|file| format!("{} changed after it was read", file.shown));
    if intake.write == Write::Merge && intake.incremental.on_change != OnChange::Refresh {
        if let Some(what) = rewritten.as_ref().filter(|_| intake.incremental.on_change != OnChange::Ignore) {
            intake.sources.notes.warn(format!(
                "{}: {what}, and is merged again; rows that it has lost stay, unless the pipe has `on_change = refresh`",
                intake.entity.id
            ));
        }
        new.extend(changed);
    } else if let Some(what) = rewritten.take() {
        intake.rewritten(&what)?;
    }
    if new.is_empty() {
        return Ok(None);
    }
    let (rows, columns) = intake.sources.files(intake.entity, new, intake.known_columns()).await?;
    let everything = lists.0.is_empty();
    let unread: HashSet<_> = left.iter().chain(&settling).map(|file| &file.key).collect();
    let reach = files.iter().filter(|file| !unread.contains(&file.key)).cloned().collect::<Vec<_>>();
    Ok(Some(Batch {
        rewritten,
        backlog: Backlog { more: !left.is_empty(), lag: Some(unread.len() as u64) },
        reach: Some(crate::source::Contents::Files(reach.into())),
        ..Batch::new(rows, everything, super::Next::Files(Next { lists, files: noted, columns }))
    }))
}

/// The rows of all `files`, or of only those that have been read.
pub(super) async fn whole(intake: &Intake<'_>, files: &[SourceFile], only_read: bool) -> Result<DataFrame> {
    let lists = Lists::load(intake.output).await?;
    // An empty file gave no rows, and once it is filled it may wait for a later batch.
    if let Some(gone) = gone(lists.keys().filter(|key| lists.get(key).is_some_and(|seen| seen.size > 0)), files) {
        return Err(Kind::Refused.error(format!(
            "{}: {gone}, so the groups that the new rows touch cannot be computed again; bring them back, or append the files to a table and read that",
            intake.entity.id
        )));
    }
    let files = files.iter().filter(|file| !only_read || lists.get(&file.key).is_some()).cloned().collect();
    Ok(intake.sources.files(intake.entity, files, intake.known_columns()).await?.0)
}

/// The position of a commit that reads no file.
pub(super) fn unmoved(output: &Output, log: &FileLog) -> Position {
    let own = (!log.files.is_empty()).then_some(output.number);
    Position::Files(FileLog {
        earlier: log.earlier.iter().copied().chain(own).collect(),
        files: BTreeMap::new(),
        columns: log.columns.clone(),
    })
}

impl Next {
    pub(super) async fn position(&self, intake: &Intake<'_>) -> Result<Position> {
        let hashes = intake.sources.hashes(intake.entity, self.files.clone()).await?;
        let seen = |(file, xxh3): (&SourceFile, _)| {
            (file.key.clone(), Seen { size: file.meta.size, modified: file.modified(), xxh3 })
        };
        let mut files: BTreeMap<_, _> = self.files.iter().zip(hashes).map(seen).collect();
        // Taking in each list that is not twice as long keeps their number, and the times that
        // an entry is written, logarithmic in the number of files.
        let mut earlier = &self.lists.0[..];
        while let [rest @ .., (_, last)] = earlier
            && last.len() < 2 * files.len()
        {
            last.iter().for_each(|(key, seen)| _ = files.entry(key.clone()).or_insert_with(|| seen.clone()));
            earlier = rest;
        }
        Ok(Position::Files(FileLog {
            earlier: earlier.iter().map(|(number, _)| *number).collect(),
            files,
            columns: self.columns.clone(),
        }))
    }
}
