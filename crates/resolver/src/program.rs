//! The checks of a query, in the flat form that a constant can hold.

use kindling_core::wiring::{Check, ColumnList, Part, Parts, Query, Word};

use crate::scope::{Column, Name, Scope, Table, TableName};

/// What a [`Query`] borrows.
#[derive(Debug, Default)]
pub struct Program {
    /// See [`Query::words`].
    pub words: Vec<String>,
    /// See [`Query::parts`].
    pub parts: Vec<Part>,
    /// See [`Query::checks`].
    pub checks: Vec<Check>,
}

impl Program {
    pub(crate) fn text(&mut self, text: &str) -> usize {
        self.words.iter().position(|word| word == text).unwrap_or_else(|| {
            self.words.push(text.to_owned());
            self.words.len() - 1
        })
    }

    pub(crate) fn word(&mut self, name: &Name) -> Word {
        Word(self.text(&name.text), name.line)
    }

    /// Adds a check, unless there is one that differs only in its line.
    pub(crate) fn check(&mut self, check: Check) {
        let without_line = |mut check: Check| {
            if let Check::Column { word, .. } | Check::Qualified { word, .. } | Check::Ungrouped { word, .. } =
                &mut check
            {
                word.1 = 0;
            }
            check
        };
        if self.checks.iter().all(|known| without_line(*known) != without_line(check)) {
            self.checks.push(check);
        }
    }

    pub(crate) fn columns(&mut self, columns: &[Column]) -> Parts {
        let parts = self.parts_of(columns);
        self.list(parts)
    }

    pub(crate) fn scope(&mut self, scope: &Scope) -> Parts {
        let mut parts = self.parts_of_tables(&scope.tables);
        parts.extend((!scope.outer.is_empty()).then_some(Part::Outer));
        parts.extend(self.parts_of_tables(&scope.outer));
        self.list(parts)
    }

    fn parts_of_tables(&mut self, tables: &[Table]) -> Vec<Part> {
        let mut parts = Vec::new();
        for table in tables {
            parts.push(Part::Table(match &table.name {
                TableName::Named(name) => self.text(name),
                TableName::Unnamed | TableName::Any => self.text(""),
            }));
            parts.extend(self.parts_of(&table.relation.columns));
        }
        parts
    }

    fn parts_of(&mut self, columns: &[Column]) -> Vec<Part> {
        let mut parts = Vec::new();
        for column in columns {
            parts.push(match column {
                Column::Named(name) => Part::Name(self.word(name)),
                Column::Input(at, _) => Part::Input(*at),
                Column::Unnamed => Part::Unnamed,
                Column::UnknownFrame => Part::UnknownFrame,
                Column::UnknownNames => Part::UnknownNames,
                Column::Inexact => Part::Inexact,
            });
            if let Column::Input(_, except) = column {
                parts.extend(except.iter().map(|name| Part::Except(self.text(name))));
            }
        }
        parts
    }

    fn list(&mut self, parts: Vec<Part>) -> Parts {
        let known = self.parts.windows(parts.len().max(1)).position(|known| known == parts);
        let start = known.unwrap_or_else(|| {
            self.parts.extend(&parts);
            self.parts.len() - parts.len()
        });
        Parts(start, start + parts.len())
    }

    /// Runs the checks here, as the compiler would. Returns the names of `result` if they are all known.
    pub fn run(&self, place: &str, result: Parts, inputs: &[&ColumnList]) -> Result<Option<Vec<String>>, String> {
        let words: Vec<_> = self.words.iter().map(String::as_str).collect();
        let Self { parts, checks, words: _ } = self;
        let query = Query { place, words: &words, parts, checks, result, is_returned: true, may_have_keys: false };
        if let Some(mistake) = query.check(inputs) {
            return Err(mistake.text().to_owned());
        }
        let mut list = ColumnList::new("");
        query.add_result(&mut list, inputs);
        Ok(list.open.is_none().then(|| list.names().iter().flatten().map(|name| name.to_string()).collect()))
    }
}
