//! The words that the engine gives a meaning. A test in `crates/sql` holds `built_ins.txt` to the engine.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

/// What a built-in word is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// A function of one row.
    Scalar,
    /// A function of a group.
    Aggregate,
    /// A function that needs `OVER`.
    Window,
    /// A function in `FROM`.
    Table,
    /// A unit or a field of a time, which some functions take as a bare word.
    Unit,
}

/// Each kind has a paragraph in the file, in this order, after a line with its name.
const KINDS: [Kind; 5] = [Kind::Scalar, Kind::Aggregate, Kind::Window, Kind::Table, Kind::Unit];

/// The words of one kind.
pub fn built_ins(kind: Kind) -> &'static BTreeSet<&'static str> {
    static WORDS: LazyLock<BTreeMap<Kind, BTreeSet<&str>>> = LazyLock::new(|| {
        let paragraphs = include_str!("built_ins.txt").split('[').skip(1);
        KINDS.into_iter().zip(paragraphs.map(|paragraph| paragraph.split_whitespace().skip(1).collect())).collect()
    });
    &WORDS[&kind]
}

/// Whether `name` is a built-in word of this kind.
pub fn is_built_in(kind: Kind, name: &str) -> bool {
    built_ins(kind).contains(name)
}
