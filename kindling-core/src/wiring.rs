//! Checks that the compiler runs while it evaluates constants.
//!
//! A macro sees one item, so it cannot know another entity's columns. It emits a call to
//! one of these functions instead, and panics with the returned [`Mistake`] under the
//! span of the guilty token.

use crate::pipe::Write;
use crate::schema::{Column, Need, Type};

/// What the compiler knows of an entity.
#[derive(Debug, Clone, Copy)]
pub struct Shape<'a> {
    /// The entity's id.
    pub id: &'a str,
    /// Its declared columns. A unit struct has none.
    pub columns: &'static [Column],
    /// How it is kept.
    pub role: Role,
    /// Whether it has `merge_columns`.
    pub keyed: bool,
    /// Whether it has `partition_columns`.
    pub partitioned: bool,
}

/// How an entity is kept.
#[derive(Debug, Clone, Copy)]
pub enum Role {
    /// Read, never written.
    Source,
    /// A source of messages, which can be read only as they come.
    Messages,
    /// Written by a pipe, and never read.
    Sink,
    /// Written by a pipe.
    Table,
    /// Computed by a pipe for each reader.
    View,
    /// Its attribute has an error of its own, so nothing more is said about it.
    Broken,
}

/// A message built during constant evaluation, where there is no `String`.
pub struct Mistake {
    bytes: [u8; 1024],
    len: usize,
}

impl Mistake {
    const fn new(parts: &[&str]) -> Self {
        let mut mistake = Self { bytes: [0; 1024], len: 0 };
        mistake.push(parts);
        mistake
    }

    /// Adds all of `parts`, or none of them if they would not fit.
    const fn push(&mut self, parts: &[&str]) {
        let (mut end, mut at) = (self.len, 0);
        while at < parts.len() {
            let part = parts[at].as_bytes();
            if end + part.len() > self.bytes.len() {
                return;
            }
            self.bytes.split_at_mut(end).1.split_at_mut(part.len()).0.copy_from_slice(part);
            end += part.len();
            at += 1;
        }
        self.len = end;
    }

    /// The message.
    pub const fn text(&self) -> &str {
        match str::from_utf8(self.bytes.split_at(self.len).0) {
            Ok(text) => text,
            Err(_) => "",
        }
    }
}

const fn same(a: &str, b: &str) -> bool {
    let (a, b) = (a.as_bytes(), b.as_bytes());
    let mut at = 0;
    while at < a.len() && at < b.len() && a[at] == b[at] {
        at += 1;
    }
    at == a.len() && at == b.len()
}

const fn find(shape: &Shape, name: &str) -> Option<Type> {
    let mut at = 0;
    while at < shape.columns.len() {
        if same(shape.columns[at].name, name) {
            return Some(shape.columns[at].ty);
        }
        at += 1;
    }
    None
}

/// Checks that the entity has the column `name`, of a type that `need` accepts.
pub const fn column(shape: &Shape, name: &str, need: Need) -> Option<Mistake> {
    if let Some(ty) = find(shape, name) {
        let family = ty.family();
        if need.accepts(family) {
            return None;
        }
        return Some(Mistake::new(&["`", name, "` holds ", family.plural(), ", but ", need.but]));
    }
    // Columns that start with `_` are written without being declared.
    let undeclared = matches!(name.as_bytes(), [b'_', ..]) && !matches!(shape.role, Role::Source | Role::Messages);
    if shape.columns.is_empty() || undeclared {
        return None;
    }
    let mut mistake = Mistake::new(&["`", shape.id, "` has no column `", name, "`; choose from "]);
    let mut at = 0;
    while at < shape.columns.len() {
        mistake.push(&[if at == 0 { "`" } else { ", `" }, shape.columns[at].name, "`"]);
        at += 1;
    }
    Some(mistake)
}

/// Checks that the two columns of a `references` rule can hold the same values.
pub const fn reference(from: &Shape, name: &str, to: &Shape, target: &str) -> Option<Mistake> {
    match (find(from, name), find(to, target)) {
        (Some(a), Some(b)) if a.family() as u8 != b.family() as u8 => {
            let mut mistake = Mistake::new(&["`", name, "` holds ", a.family().plural(), ", but `"]);
            mistake.push(&[target, "` of `", to.id, "` holds ", b.family().plural()]);
            mistake.push(&["; give both the same type"]);
            Some(mistake)
        }
        _ => None,
    }
}

/// Checks a field's type beyond what its trait bound can say.
pub const fn field(ty: Type) -> Option<Mistake> {
    match ty {
        Type::Decimal(precision, scale) if precision == 0 || precision > 38 || scale > precision => {
            Some(Mistake::new(&["in `Decimal<P, S>`, P must be from 1 to 38, and S at most P"]))
        }
        Type::List { item, .. } => field(*item),
        _ => None,
    }
}

/// Checks that a pipe may write its output, and in the way it asks to.
pub const fn output(shape: &Shape, write: Option<Write>, incremental: bool) -> Option<Mistake> {
    let problem = match (shape.role, write) {
        (Role::Source | Role::Messages, _) => {
            "is a source, which is read and never written; name a table or a view as the output"
        }
        (Role::View, _) if write.is_some() || incremental => {
            "is a view, which is not stored; remove `write` and `incremental`, or make it a table"
        }
        (Role::Sink, Some(Write::Insert | Write::History | Write::ReplacePartitions)) => {
            "is a sink, which has no stored rows to compare with; use `append`, `merge` or `replace`"
        }
        (Role::Table | Role::Sink, None) if shape.keyed && !incremental => {
            "has `merge_columns`, so say which write this pipe means: add `write = merge` or `write = replace`"
        }
        (Role::Table | Role::Sink, Some(Write::Merge | Write::Insert | Write::History)) if !shape.keyed => {
            "has no key, which this `write` needs; add `merge_columns = …` to its #[entity]"
        }
        (Role::Table, Some(Write::ReplacePartitions)) if !shape.partitioned => {
            "has no partitions to replace; add `partition_columns = …` to its #[entity]"
        }
        _ => return None,
    };
    Some(Mistake::new(&["`", shape.id, "` ", problem]))
}

/// Checks that a pipe can read an input: only its `new` rows, or else all.
pub const fn input(shape: &Shape, new: bool) -> Option<Mistake> {
    let problem = match (shape.role, new) {
        (Role::Sink, _) => "is a sink, which is written and never read; read what its pipe reads",
        (Role::View, true) => "is a view, which cannot tell which rows are new; make it a table, or read what it reads",
        (Role::Messages, false) => {
            "gives messages, which can be read only as they come; make this the `incremental` input of a pipe that does not `replace`"
        }
        _ => return None,
    };
    Some(Mistake::new(&["`", shape.id, "` ", problem]))
}

/// One more than the greatest of `depths`.
pub const fn deeper<const N: usize>(depths: [usize; N]) -> usize {
    let (mut at, mut depth) = (0, 0);
    while at < N {
        if depths[at] >= depth {
            depth = depths[at] + 1;
        }
        at += 1;
    }
    depth
}
