//! The names of the columns that an entity is known to have.

use super::{EntityDescriptor, Mistake, Producer, Role, hash};

/// A wider list is open.
const MOST_COLUMNS: usize = 512;

/// The columns of an entity or of a query. An *open* list may have others too, so any name is found in it.
pub struct ColumnList<'a> {
    /// The entity's id.
    pub entity: &'a str,
    /// The pipe from whose query the columns are inferred, if they are not declared.
    pub inferred_by: Option<&'a str>,
    /// Why there may be other columns.
    pub open: Option<Open<'a>>,
    names: [Option<&'a str>; MOST_COLUMNS],
    hashes: [u64; MOST_COLUMNS],
    len: usize,
    /// How many columns have a name that the engine makes up, such as `sum(amount)`.
    pub(super) unnamed: usize,
    /// Whether there may be further columns that start with `_`.
    pub(super) may_have_hidden: bool,
    /// Whether it may lack some of the names, which are then those of several queries.
    pub(super) may_have_fewer: bool,
    /// Whether the engine may know some columns to be a key. It then lets a grouping by those select the others.
    pub(super) may_have_keys: bool,
}

/// Why a list is open, and at which entity that began.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Open<'a> {
    /// The entity's id.
    pub entity: &'a str,
    /// What is not known of it.
    pub reason: Reason,
}

/// What keeps the columns of an entity from being known.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    /// It is a source with no fields.
    Undeclared,
    /// Its pipe returns something other than a `query!`.
    NoQuery,
    /// Its pipe has an interceptor of the user's.
    Interceptor,
    /// Its query takes `*` from a frame that is no input.
    Frame,
    /// Its query has columns that only the engine can name.
    Unnamed,
    /// It has more columns than a list holds.
    TooWide,
    /// It has an error of its own, so nothing more is said about it.
    Broken,
}

impl std::fmt::Display for Open<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let entity = self.entity;
        match self.reason {
            Reason::Undeclared => write!(f, "declare the fields of `{entity}`"),
            Reason::NoQuery => write!(f, "have the pipe of `{entity}` return a `query!`, or declare its fields"),
            Reason::Interceptor => {
                write!(f, "a `custom` interceptor may change the columns of `{entity}`; use `add_columns`")
            }
            Reason::Frame => {
                write!(f, "in the query of `{entity}`, name the columns of the frame that is built by hand")
            }
            Reason::Unnamed => {
                write!(
                    f,
                    "in the query of `{entity}`, give each computed or captured column a name with `as`, and take no `*` from a `pivot` or an `unnest`"
                )
            }
            Reason::TooWide => write!(f, "`{entity}` has over {MOST_COLUMNS} columns"),
            Reason::Broken => write!(f, "correct the declaration of `{entity}`"),
        }
    }
}

impl<'a> ColumnList<'a> {
    /// Stands in for the columns of what has an error of its own.
    pub const BROKEN: Self = Self { open: Some(Open { entity: "", reason: Reason::Broken }), ..Self::new("") };

    /// A list with no columns yet.
    pub const fn new(entity: &'a str) -> Self {
        Self {
            entity,
            inferred_by: None,
            open: None,
            names: [None; MOST_COLUMNS],
            hashes: [0; MOST_COLUMNS],
            len: 0,
            unnamed: 0,
            may_have_hidden: false,
            may_have_fewer: false,
            may_have_keys: false,
        }
    }

    /// The columns of a source, or those that any entity declares.
    pub const fn declared(entity: &EntityDescriptor<'a>) -> Self {
        let mut list = Self { may_have_hidden: entity.adds_hidden, ..Self::new(entity.id) };
        let mut columns = entity.columns;
        if columns.is_empty() {
            list.open_for(Reason::Undeclared);
        }
        while let [column, rest @ ..] = columns {
            list.push(column.name);
            columns = rest;
        }
        list
    }

    /// The columns of a table or a view.
    pub(super) const fn produced(
        entity: &EntityDescriptor<'a>,
        producer: &Producer<'a>,
        inputs: &[&Self],
        has_mistake: bool,
    ) -> Self {
        let mut list = Self { inferred_by: Some(producer.pipe), ..Self::new(entity.id) };
        let mut queries = producer.queries;
        let mut returned = 0;
        while let [query, rest @ ..] = queries {
            if query.is_returned {
                query.add_result(&mut list, inputs);
                returned += 1;
            }
            queries = rest;
        }
        if !producer.returns_queries || has_mistake {
            list.open = Some(Open { entity: entity.id, reason: Reason::NoQuery });
        }
        let is_open = list.open.is_some();
        let may_have_keys = matches!(entity.role, Role::View) && (list.may_have_keys || is_open);
        let mut may_have_hidden = list.may_have_hidden || is_open;
        list.may_have_fewer |= returned > 1;
        if !entity.columns.is_empty() {
            may_have_hidden |= list.has_hidden_name();
            list = Self::declared(entity);
        }
        list.may_have_keys = may_have_keys;
        list.may_have_hidden = may_have_hidden || entity.adds_hidden || producer.adds_hidden;
        let mut added = producer.added;
        while let [name, rest @ ..] = added {
            list.add(name);
            added = rest;
        }
        if producer.has_interceptor {
            list.open_for(Reason::Interceptor);
        }
        list
    }

    /// The known names, in their order.
    pub const fn names(&self) -> &[Option<&'a str>] {
        self.names.split_at(self.len).0
    }

    pub(super) const fn open_for(&mut self, reason: Reason) {
        if self.open.is_none() {
            self.open = Some(Open { entity: self.entity, reason });
        }
    }

    /// Adds a name that the list is known to lack.
    const fn push(&mut self, name: &'a str) {
        if self.len == MOST_COLUMNS {
            return self.open_for(Reason::TooWide);
        }
        self.names[self.len] = Some(name);
        self.hashes[self.len] = hash(name);
        self.len += 1;
    }

    /// Adds `name`, and tells whether it is new.
    pub const fn add(&mut self, name: &'a str) -> bool {
        let is_new = !self.has(name);
        if is_new {
            self.push(name);
        }
        is_new
    }

    /// Adds all the names of `other` to an empty list. A chain of `select *` does so at each step, so it is one copy.
    pub(super) const fn copy_names(&mut self, other: &Self) {
        self.names = other.names;
        self.hashes = other.hashes;
        self.len = other.len;
    }

    pub(super) const fn has(&self, name: &str) -> bool {
        let wanted = hash(name);
        let mut at = 0;
        while at < self.len && self.hashes[at] != wanted {
            at += 1;
        }
        at < self.len
    }

    const fn has_hidden_name(&self) -> bool {
        let mut names = self.names();
        while let [Some(name), rest @ ..] = names {
            if is_hidden(name) {
                return true;
            }
            names = rest;
        }
        false
    }

    /// Whether `name` is a column, or might be one.
    pub const fn may_have(&self, name: &str) -> bool {
        self.open.is_some() || is_hidden(name) || self.has(name) || (self.unnamed > 0 && is_made_up(name))
    }

    /// Says where the columns are from, if they are inferred.
    pub(super) const fn tell_producer(&self, mistake: &mut Mistake) {
        if let Some(pipe) = self.inferred_by {
            mistake.push(&[" (the pipe `", pipe, "` produces `", self.entity, "`)"]);
        }
    }
}

/// Rules, interceptors and write modes add such columns, also from the settings, where the compiler cannot see them.
pub(super) const fn is_hidden(name: &str) -> bool {
    matches!(name.as_bytes(), [b'_', ..])
}

/// Whether `name` could be one that the engine gives a computed column, such as `sum(amount)` or `t.a + t.b`.
pub(super) const fn is_made_up(name: &str) -> bool {
    let mut bytes = name.as_bytes();
    while let [first, rest @ ..] = bytes {
        if first.is_ascii() && !first.is_ascii_alphanumeric() && *first != b'_' {
            return true;
        }
        bytes = rest;
    }
    false
}
