//! Some of a source's files, for another process to read.

use std::sync::Arc;

use datafusion::arrow::datatypes::Fields;
use kindling_core::id::EntityId;
use kindling_core::source::{Format, OnMalformed, ReadOptions};
use serde::{Deserialize, Serialize};

use super::files::{FileFeed, Options, Reading};
use super::listing::SourceFile;
use super::perusal::{Perusal, Topic};
use crate::engine::feed::Feed;
use crate::engine::remote::{Portion, Site};
use crate::engine::sizes;
use crate::error::Result;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct FilePortion {
    entity: String,
    format: Format,
    on_malformed: OnMalformed,
    options: ReadOptions,
    fields: Fields,
    declared: bool,
    files: Vec<SourceFile>,
    part: Part,
}

/// What is wanted of the files.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) enum Part {
    Rows(Stripe),
    Perusal(Topic),
}

/// One of so many equal runs of a Parquet file's row groups. Text cannot be cut without reading all that comes
/// before the cut, since that may lie inside quotes.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Stripe {
    index: usize,
    of: usize,
}

impl Stripe {
    pub(super) const WHOLE: Self = Self { index: 0, of: 1 };

    pub(super) fn holds(self, group: usize, groups: usize) -> bool {
        self.of == 1 || group * self.of / groups == self.index
    }
}

/// The rows of `files` in about `count` portions, in their order.
pub(super) fn of_rows(reading: &Reading, files: &[SourceFile], count: usize) -> Vec<Box<dyn Portion>> {
    let share = files.iter().map(SourceFile::weight).sum::<u64>() / count as u64 + 1;
    let stripes = |run: &[SourceFile]| match reading.format {
        Format::Parquet => {
            (run.iter().map(SourceFile::weight).sum::<u64>() as f64 / share as f64).round().max(1.0) as usize
        }
        _ => 1,
    };
    let portions = sizes::runs(files, count, SourceFile::weight).into_iter().flat_map(|run| {
        let of = stripes(run);
        (0..of).map(move |index| FilePortion::boxed(reading, run, Part::Rows(Stripe { index, of })))
    });
    portions.collect()
}

impl FilePortion {
    pub(super) fn boxed(reading: &Reading, files: &[SourceFile], part: Part) -> Box<dyn Portion> {
        Box::new(Self {
            entity: reading.entity.to_string(),
            format: reading.format,
            on_malformed: reading.on_malformed,
            options: reading.options.given.clone(),
            fields: reading.fields.clone(),
            declared: reading.declared,
            files: files.to_vec(),
            part,
        })
    }
}

impl Portion for FilePortion {
    fn open(&self, Site { store, runtime, notes, .. }: Site) -> Result<Arc<dyn Feed>> {
        let Self { entity, format, on_malformed, options, fields, declared, files, part } = self.clone();
        let (entity, options) = (EntityId::checked(&entity), Options::resolve(&options)?);
        let reading = Reading { entity, format, on_malformed, options, fields, declared, store, runtime, notes };
        Ok(match part {
            Part::Rows(stripe) => Arc::new(FileFeed::new(reading, files, stripe)?),
            Part::Perusal(topic) => Arc::new(Perusal { topic, reading: Arc::new(reading), files }),
        })
    }
}
