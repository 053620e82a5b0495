//! The tables that a name can be found in.

use sqlparser::ast::Ident;

/// A name as the engine looks it up, and the line that it is on.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Name {
    /// It is in lower case, unless it was in quotes.
    pub text: String,
    /// It counts from 1.
    pub line: usize,
    /// Whether it was written `{name}`, and so is a Rust variable.
    pub(crate) is_captured: bool,
}

impl Name {
    pub(crate) fn of(ident: &Ident) -> Self {
        let is_quoted = ident.quote_style.is_some();
        let captured = ident.value.strip_prefix('{').and_then(|name| name.strip_suffix('}')).filter(|_| is_quoted);
        Self {
            text: if is_quoted {
                captured.unwrap_or(&ident.value).to_owned()
            } else {
                ident.value.to_ascii_lowercase()
            },
            line: ident.span.start.line as usize,
            is_captured: captured.is_some(),
        }
    }

    pub(crate) fn new(text: impl Into<String>, line: u64) -> Self {
        Self { text: text.into(), line: line as usize, is_captured: false }
    }
}

/// One or more columns of a relation.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Column {
    /// One column.
    Named(Name),
    /// The columns of the pipe's input at a position, without some.
    Input(usize, Vec<String>),
    /// One column, whose name the engine makes up.
    Unnamed,
    /// The columns of a frame that is no input.
    UnknownFrame,
    /// Columns that may have any names.
    UnknownNames,
    /// Some of the other columns may be one, or there may be more that start with `_`.
    Inexact,
}

/// What is known of a table or of a query's result.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Relation {
    /// Its columns.
    pub columns: Vec<Column>,
    /// Whether the engine may know some columns to be a key, as it does after a grouping. It then lets a grouping by
    /// those select the others.
    pub may_have_keys: bool,
}

impl Relation {
    /// The pipe's input at `position`.
    pub fn input(position: usize) -> Self {
        Self { columns: vec![Column::Input(position, Vec::new())], may_have_keys: false }
    }

    /// A frame of which nothing is known.
    pub fn unknown_frame() -> Self {
        Self { columns: vec![Column::UnknownFrame], may_have_keys: true }
    }

    pub(crate) fn unknown_names() -> Self {
        Self { columns: vec![Column::UnknownNames], may_have_keys: true }
    }

    pub(crate) fn of_names(names: impl IntoIterator<Item = Name>) -> Self {
        Self { columns: names.into_iter().map(Column::Named).collect(), may_have_keys: false }
    }
}

/// `columns` without those that have one of `names`.
pub(crate) fn without(mut columns: Vec<Column>, names: &[String]) -> Vec<Column> {
    columns.retain(|column| !matches!(column, Column::Named(name) if names.contains(&name.text)));
    for column in &mut columns {
        if let Column::Input(_, except) = column {
            except.extend_from_slice(names);
        }
    }
    columns
}

/// A relation in a `FROM`.
#[derive(Debug, Clone)]
pub(crate) struct Table {
    pub(crate) name: TableName,
    pub(crate) relation: Relation,
    /// Its columns that `USING` has merged into those of an earlier table.
    pub(crate) merged: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum TableName {
    Named(String),
    Unnamed,
    /// Its columns keep the names of the tables that they are from.
    Any,
}

impl Table {
    pub(crate) fn new(name: TableName, relation: Relation) -> Self {
        Self { name, relation, merged: Vec::new() }
    }

    pub(crate) fn answers_to(&self, qualifier: &str) -> bool {
        match &self.name {
            TableName::Named(name) => name == qualifier,
            TableName::Unnamed => false,
            TableName::Any => true,
        }
    }
}

/// The tables of one `SELECT`, and those of the queries around it.
#[derive(Debug, Clone, Default)]
pub(crate) struct Scope {
    pub(crate) tables: Vec<Table>,
    pub(crate) outer: Vec<Table>,
    /// Whether a `NATURAL` join has merged columns, whose names are not written.
    pub(crate) is_natural: bool,
}

impl Scope {
    pub(crate) fn within(outer: &[Table]) -> Self {
        Self { outer: outer.to_vec(), ..Self::default() }
    }

    /// The tables that a subquery sees.
    pub(crate) fn all(&self) -> Vec<Table> {
        [&self.tables[..], &self.outer[..]].concat()
    }

    /// The part of it that has the name `qualifier`.
    pub(crate) fn named(&self, qualifier: &str) -> Self {
        let named = |tables: &[Table]| tables.iter().filter(|table| table.answers_to(qualifier)).cloned().collect();
        Self { tables: named(&self.tables), outer: named(&self.outer), is_natural: false }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.tables.is_empty() && self.outer.is_empty()
    }

    /// Whether several tables may have a column `name` that is one after a join.
    pub(crate) fn may_merge(&self, name: &str) -> bool {
        self.is_natural || self.tables.iter().any(|table| table.merged.iter().any(|merged| merged == name))
    }

    /// What `*` stands for.
    pub(crate) fn wildcard(&self) -> Vec<Column> {
        let columns = self.tables.iter().flat_map(|table| without(table.relation.columns.clone(), &table.merged));
        columns.chain(self.is_natural.then_some(Column::Inexact)).collect()
    }
}
