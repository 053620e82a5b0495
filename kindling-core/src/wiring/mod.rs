//! Checks that the compiler runs while it evaluates constants.
//!
//! A macro sees one item, so it cannot know another entity's columns. It emits a call to
//! one of these functions instead, and panics with the returned [`Mistake`] under the
//! span of the token that is wrong.

mod columns;
mod graph;
mod mistake;
mod pipe;
mod query;

pub use self::columns::{ColumnList, Open, Reason};
pub use self::graph::{Node, NodeRef, cycle};
pub use self::mistake::Mistake;
pub use self::pipe::{Checked, Producer};
pub use self::query::{Check, Part, Parts, Query, Requirement, Word};
use crate::pipe::Incrementality;
use crate::schema::{AcceptedTypes, Column, Type};
use crate::write::Write;

/// What the compiler knows of an entity.
#[derive(Debug, Clone, Copy)]
pub struct EntityDescriptor<'a> {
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
    /// The columns that its keys and its own rules name.
    pub required: &'static [Requirement<'static>],
    /// Whether its keys or rules give its rows columns that start with `_`.
    pub adds_hidden: bool,
}

impl EntityDescriptor<'_> {
    /// Stands in for an entity whose attribute is wrong.
    pub const BROKEN: Self = Self {
        id: "",
        columns: &[],
        role: Role::Broken,
        keyed: false,
        partitioned: false,
        required: &[],
        adds_hidden: false,
    };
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

/// The FNV-1a hash of `text`. The compiler's interpreter compares numbers many times faster than text.
pub const fn hash(text: &str) -> u64 {
    let mut bytes = text.as_bytes();
    let mut hash = 0xcbf2_9ce4_8422_2325_u64;
    while let [first, rest @ ..] = bytes {
        hash = (hash ^ *first as u64).wrapping_mul(0x100_0000_01b3);
        bytes = rest;
    }
    hash
}

const fn str_eq(a: &str, b: &str) -> bool {
    let a = a.as_bytes();
    let b = b.as_bytes();
    let mut at = 0;
    while at < a.len() && at < b.len() && a[at] == b[at] {
        at += 1;
    }
    at == a.len() && at == b.len()
}

const fn column_type(entity: &EntityDescriptor, name: &str) -> Option<Type> {
    let mut at = 0;
    while at < entity.columns.len() {
        if str_eq(entity.columns[at].name, name) {
            return Some(entity.columns[at].ty);
        }
        at += 1;
    }
    None
}

/// Checks that the entity has the column `name`, with one of the `accepted` types.
pub const fn column(entity: &EntityDescriptor, name: &str, accepted: AcceptedTypes) -> Option<Mistake> {
    if let Some(ty) = column_type(entity, name) {
        let family = ty.family();
        if accepted.accepts(family) {
            return None;
        }
        return Some(Mistake::new(&["`", name, "` holds ", family.plural(), ", but ", accepted.reason]));
    }
    // Columns that start with `_` are written without being declared.
    let undeclared = matches!(name.as_bytes(), [b'_', ..]) && !matches!(entity.role, Role::Source | Role::Messages);
    if entity.columns.is_empty() || undeclared {
        return None;
    }
    let mut mistake = Mistake::new(&["`", entity.id, "` has no column `", name, "`; choose from "]);
    let mut at = 0;
    while at < entity.columns.len() {
        mistake.push(&[if at == 0 { "`" } else { ", `" }, entity.columns[at].name, "`"]);
        at += 1;
    }
    Some(mistake)
}

/// Checks that an entity whose columns are inferred has the column `name`. [`column()`] checks those that are declared.
pub const fn inferred_column(list: &ColumnList, name: &str) -> Option<Mistake> {
    if list.inferred_by.is_none() || list.may_have(name) {
        return None;
    }
    let mut mistake = Mistake::new(&["`", list.entity, "` has no column `", name, "`"]);
    mistake.offer(name, list.names());
    list.tell_producer(&mut mistake);
    Some(mistake)
}

/// Checks that the two columns of a `references` rule can hold the same values.
pub const fn reference(from: &EntityDescriptor, name: &str, to: &EntityDescriptor, target: &str) -> Option<Mistake> {
    match (column_type(from, name), column_type(to, target)) {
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
    if let Type::List { item, .. } = ty {
        return field(*item);
    }
    if let Type::Decimal(precision, scale) = ty
        && (precision == 0 || precision > 38 || scale > precision)
    {
        return Some(Mistake::new(&["in `Decimal<P, S>`, P must be from 1 to 38, and S at most P"]));
    }
    None
}

/// Checks that a pipe may write its output, and in the way it asks to.
pub const fn output(entity: &EntityDescriptor, write: Option<Write>, follows: Incrementality) -> Option<Mistake> {
    let incremental = !matches!(follows, Incrementality::None);
    let problem = match (entity.role, write) {
        (Role::Source | Role::Messages, _) => {
            "is a source, which is read and never written; name a table or a view as the output"
        }
        (Role::View, _) if write.is_some() || incremental => {
            "is a view, which is not stored; remove `write` and `incremental`, or make it a table"
        }
        (Role::Sink, _) if matches!(follows, Incrementality::AllInputs) => {
            "is a sink, which has no stored rows to keep equal to a refresh; name one input as `incremental`, or write a table"
        }
        (Role::Sink, Some(write)) if !write.suits_sink() => {
            "is a sink, which has no stored rows to compare with; use `append`, `merge` or `replace`"
        }
        (Role::Table | Role::Sink, None) if entity.keyed && !incremental => {
            "has `merge_columns`, so say which write this pipe means: add `write = merge` or `write = replace`"
        }
        (Role::Table | Role::Sink, Some(write)) if write.is_keyed() && !entity.keyed => {
            "has no key, which this `write` needs; add `merge_columns = …` to its #[entity]"
        }
        (Role::Table, Some(write)) if write.replaces_partitions() && !entity.partitioned => {
            "has no partitions to replace; add `partition_columns = …` to its #[entity]"
        }
        (Role::View | Role::Table | Role::Sink | Role::Broken, _) => return None,
    };
    Some(Mistake::new(&["`", entity.id, "` ", problem]))
}

/// Checks that a pipe with `key`, which is `delete_when` or `delete_missing`, can delete from its output.
pub const fn deletes(
    entity: &EntityDescriptor,
    write: Option<Write>,
    follows: Incrementality,
    key: &str,
) -> Option<Mistake> {
    let can_delete = match entity.role {
        Role::Table => Write::chosen(write, follows, entity.keyed).updates_rows(),
        Role::Sink | Role::View => false,
        Role::Source | Role::Messages | Role::Broken => true,
    };
    if can_delete || output(entity, write, follows).is_some() {
        return None;
    }
    Some(Mistake::new(&[
        "`",
        key,
        "` deletes by key, so `",
        entity.id,
        "` must be a table with `merge_columns`, and the pipe must have `write = merge` or `write = history`",
    ]))
}

/// Checks that a pipe can read an input: only its `new` rows, or else all.
pub const fn input(entity: &EntityDescriptor, new: bool) -> Option<Mistake> {
    let problem = match (entity.role, new) {
        (Role::Sink, _) => "is a sink, which is written and never read; read what its pipe reads",
        (Role::View, true) => "is a view, which cannot tell which rows are new; make it a table, or read what it reads",
        (Role::Messages, false) => {
            "gives messages, which can be read only as they come; make this the `incremental` input of a pipe that does not `replace`"
        }
        (Role::Source | Role::Table | Role::Broken, _) | (Role::View, false) | (Role::Messages, true) => return None,
    };
    Some(Mistake::new(&["`", entity.id, "` ", problem]))
}
