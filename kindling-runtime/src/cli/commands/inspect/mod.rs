//! The commands that only show a pipeline, its rows or its past.

pub(super) mod describe;
pub(super) mod graph;
pub(super) mod history;
pub(super) mod list;
pub(super) mod report;
pub(super) mod show;
pub(super) mod sql;
