//! Work on a set of files, whatever their format: listing them, reading their rows, and sharing them out.

pub(crate) mod feed;
pub(crate) mod inspection;
pub mod listing;
pub(crate) mod names;
pub(crate) mod packed;
pub mod split;
pub(crate) mod zip;
