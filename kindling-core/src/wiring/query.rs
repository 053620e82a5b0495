//! What is left to check of a query once its scopes are resolved: whatever depends on its inputs' columns.
//!
//! `crates/resolver` makes a [`Query`], a macro writes it out as a constant, and the compiler runs the checks.
//! They refuse only what is sure to be wrong.

use super::columns::{is_hidden, is_made_up};
use super::{ColumnList, EntityDescriptor, Mistake, Producer, Reason, str_eq};

/// The checks of one query. All text is in `words`, and all lists of columns are in `parts`.
#[derive(Debug, Clone, Copy)]
pub struct Query<'a> {
    /// What messages call its text: `the SQL`, or the path of a file.
    pub place: &'a str,
    /// The names that it uses.
    pub words: &'a [&'a str],
    /// The lists of columns, one after another.
    pub parts: &'a [Part],
    /// Its checks, in the order in which the engine would meet them.
    pub checks: &'a [Check],
    /// The columns of its result.
    pub result: Parts,
    /// Whether its result is the pipe's.
    pub is_returned: bool,
    /// Whether it groups or numbers rows, from which the engine learns keys.
    pub may_have_keys: bool,
}

/// The position of a name in [`Query::words`], and the line that it is on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Word(pub usize, pub usize);

/// The start and the end of a list in [`Query::parts`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Parts(pub usize, pub usize);

/// An entry in a list of columns.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Part {
    /// The columns that follow are those of the table with this word as its name.
    Table(usize),
    /// The tables that follow are those of the queries around this one.
    Outer,
    /// One column.
    Name(Word),
    /// The columns of the input at this position, without the words of the `Except`s that follow.
    Input(usize),
    /// See `Input`.
    Except(usize),
    /// One column, whose name the engine makes up.
    Unnamed,
    /// Columns of a frame that is no input.
    UnknownFrame,
    /// Columns that may have any names.
    UnknownNames,
    /// Some of the other entries may be one column, or there may be more that start with `_`.
    Inexact,
}

/// One thing that must hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[expect(missing_docs, reason = "each variant tells of its fields")]
pub enum Check {
    /// A table of `scope` has the column `word`, and with `is_unique` only one does.
    Column { word: Word, scope: Parts, is_unique: bool },
    /// One of the `tables` named `table` has the column `word`, or else `scope` has a record named `table`.
    Qualified { table: usize, word: Word, tables: Parts, scope: Parts },
    /// `word` comes before a dot and names no table, so `scope` has it as a record.
    Record { word: Word, scope: Parts },
    /// `word` is no key of the grouping, so it is not a column of `own`, unless it can be one of `keyed` or of an outer query.
    Ungrouped { word: Word, own: Parts, keyed: Parts, has_keys: bool, has_outer: bool },
    /// The `*` at `word` stands for no columns but the keys of the grouping, which `others` leaves out.
    UngroupedAll { word: Word, others: Parts },
    /// Both sides of the set operation `word` have as many columns.
    SameWidth { word: Word, left: Parts, right: Parts },
    /// `word` names none of the tables of `scope`, which is a mistake whatever the inputs are.
    UnknownTable { word: Word, scope: Parts },
    /// `word` is in a `FROM`, and is neither captured nor defined by a `WITH`. Nothing that is has a near name.
    NotCaptured { word: Word },
}

/// A column that a pipe's result must have, and what completes "…, which ".
#[derive(Debug, Clone, Copy)]
pub struct Requirement<'a>(pub &'a str, pub &'a str);

/// Where a name was found in a scope.
struct Search<'a> {
    /// The first two of the query's own tables that have it.
    tables: [Option<&'a str>; 2],
    /// Whether one of its own tables has it, or might.
    may_be_own: bool,
    may_be_outer: bool,
}

impl Search<'_> {
    const fn is_missing(&self) -> bool {
        !self.may_be_own && !self.may_be_outer
    }
}

impl<'a> Query<'a> {
    /// Its first mistake, given the columns of the `inputs`.
    pub const fn check(&self, inputs: &[&ColumnList<'a>]) -> Option<Mistake> {
        let mut checks = self.checks;
        while let [check, rest @ ..] = checks {
            if let Some(mistake) = self.check_one(*check, inputs) {
                return Some(mistake);
            }
            checks = rest;
        }
        None
    }

    const fn check_one(&self, check: Check, inputs: &[&ColumnList<'a>]) -> Option<Mistake> {
        const UNGROUPED: &str = " is neither grouped nor aggregated; add it to `group by`, or put it in an aggregate";
        match check {
            Check::Column { word, scope, is_unique } => {
                let name = self.words[word.0];
                let search = self.search(scope, name, inputs);
                if search.is_missing() {
                    return Some(self.unknown(&["unknown column `"], word, scope, inputs));
                }
                let ([Some(first), Some(second)], true) = (search.tables, is_unique && !search.may_be_outer) else {
                    return None;
                };
                let mut mistake = self.at(&["`"], word);
                mistake.push(&[" is ambiguous; write `", first, ".", name, "` or `", second, ".", name, "`"]);
                Some(mistake)
            }
            Check::Qualified { table, word, tables, scope } => {
                let table = self.words[table];
                if !self.search(tables, self.words[word.0], inputs).is_missing() || self.list(scope, inputs).has(table)
                {
                    return None;
                }
                Some(self.unknown(&["unknown column `", table, "."], word, tables, inputs))
            }
            Check::Record { word, scope } if !self.search(scope, self.words[word.0], inputs).is_missing() => None,
            Check::Record { word, scope } | Check::UnknownTable { word, scope } => {
                let mut known = ColumnList::new("");
                let mut parts = self.slice(scope);
                while let [part, rest @ ..] = parts {
                    if let Part::Table(table) = *part
                        && !self.words[table].is_empty()
                    {
                        known.add(self.words[table]);
                    }
                    parts = rest;
                }
                let mut mistake = self.at(&["unknown table `"], word);
                mistake.offer(self.words[word.0], known.names());
                Some(mistake)
            }
            Check::NotCaptured { word } => {
                let mut mistake = self.at(&["unknown table `"], word);
                mistake
                    .push(&["; to read an input, put the name of its parameter in braces, as in `from {raw_orders}`"]);
                Some(mistake)
            }
            Check::Ungrouped { word, own, keyed, has_keys, has_outer } => {
                let name = self.words[word.0];
                let search = self.search(own, name, inputs);
                let is_own = search.tables[0].is_some() || (search.may_be_own && !has_outer);
                if !is_own || !self.search(keyed, name, inputs).is_missing() || (has_keys && any_has_keys(inputs)) {
                    return None;
                }
                let mut mistake = self.at(&["`"], word);
                mistake.push(&[UNGROUPED]);
                Some(mistake)
            }
            Check::UngroupedAll { word, others } => {
                let list = self.list(others, inputs);
                let ([Some(name), ..], false) = (list.names(), any_has_keys(inputs)) else { return None };
                let mut mistake = self.at(&["the `"], word);
                mistake.push(&[" stands for `", name, "`, which", UNGROUPED]);
                Some(mistake)
            }
            Check::SameWidth { word, left, right } => {
                let (left, left_is_exact) = self.width(left, inputs);
                let (right, right_is_exact) = self.width(right, inputs);
                if left == right || (left < right && !left_is_exact) || (right < left && !right_is_exact) {
                    return None;
                }
                let mut mistake = self.at(&["the `"], word);
                mistake.push(&[" needs as many columns on both sides, and has "]);
                mistake.push_number(left);
                mistake.push(&[" before it and "]);
                mistake.push_number(right);
                mistake.push(&[" after it"]);
                Some(mistake)
            }
        }
    }

    /// Checks that its result has the fields of `output`, and the columns that the keys and the rules name.
    pub(super) const fn check_result(
        &self,
        output: &EntityDescriptor,
        producer: &Producer<'a>,
        inputs: &[&ColumnList<'a>],
    ) -> Option<Mistake> {
        let mut result = ColumnList::new("");

        if let Some((name, line)) = self.add_parts(&mut result, self.result, inputs, output)
            && !result.may_have_fewer
        {
            let mut mistake = Mistake::new(&["the result has two columns named `", name, "`"]);
            self.push_line(&mut mistake, line);
            mistake.push(&["; select one, or rename the other"]);
            return Some(mistake);
        }
        if producer.has_interceptor {
            return None;
        }
        let mut added = producer.added;
        while let [name, rest @ ..] = added {
            result.add(name);
            added = rest;
        }
        let mut fields = output.columns;
        while let [field, rest @ ..] = fields {
            if !result.may_have(field.name) {
                return Some(self.lacks(&result, field.name, &["is a field of `", output.id, "`"]));
            }
            fields = rest;
        }
        // With fields, the keys and the rules are checked against those.
        let required = [output.required, producer.required];
        let mut lists: &[&[Requirement]] = if output.columns.is_empty() { &required } else { &[] };
        while let [list, other_lists @ ..] = lists {
            let mut list = *list;
            while let [Requirement(name, why), rest @ ..] = list {
                if !result.may_have(name) {
                    return Some(self.lacks(&result, name, &[why, " of `", output.id, "`"]));
                }
                list = rest;
            }
            lists = other_lists;
        }
        None
    }

    const fn lacks(&self, result: &ColumnList, name: &str, why: &[&str]) -> Mistake {
        let mut mistake = Mistake::new(&["the result of ", self.place, " has no column `", name, "`, which "]);
        mistake.push(why);
        mistake.offer(name, result.names());
        mistake
    }

    /// Adds the columns of its result to `list`.
    pub const fn add_result(&self, list: &mut ColumnList<'a>, inputs: &[&ColumnList<'a>]) {
        self.add_parts(list, self.result, inputs, &EntityDescriptor::BROKEN);
        list.may_have_keys |= self.may_have_keys || any_has_keys(inputs);
    }

    const fn slice(&self, Parts(start, end): Parts) -> &'a [Part] {
        self.parts.split_at(end).0.split_at(start).1
    }

    /// Whether `name` is among the `Except`s that `parts` starts with.
    const fn is_excepted(&self, mut parts: &[Part], name: &str) -> bool {
        while let [Part::Except(word), rest @ ..] = parts {
            if str_eq(self.words[*word], name) {
                return true;
            }
            parts = rest;
        }
        false
    }

    const fn search(&self, scope: Parts, name: &str, inputs: &[&ColumnList<'a>]) -> Search<'a> {
        let mut search = Search { tables: [None, None], may_be_own: false, may_be_outer: false };
        let mut is_outer = false;
        let mut table = None;
        let mut parts = self.slice(scope);
        while let [part, rest @ ..] = parts {
            parts = rest;
            let (has, might_have) = match *part {
                Part::Table(word) => {
                    table = Some(self.words[word]);
                    // The engine calls the second of a subquery's two columns named `id` `id:1`.
                    (false, is_hidden(name) || matches!(name.as_bytes(), [.., b':', _]))
                }
                Part::Outer => {
                    is_outer = true;
                    continue;
                }
                Part::Name(word) => (str_eq(self.words[word.0], name), false),
                Part::Input(_) if self.is_excepted(rest, name) => continue,
                Part::Input(at) if inputs[at].has(name) => (true, true),
                Part::Input(at) => (false, inputs[at].may_have(name)),
                Part::Unnamed => (false, is_made_up(name)),
                Part::UnknownFrame | Part::UnknownNames => (false, true),
                Part::Except(_) | Part::Inexact => continue,
            };
            search.may_be_own |= !is_outer && (has || might_have);
            search.may_be_outer |= is_outer && (has || might_have);
            if has && !is_outer && table.is_some() && search.tables[1].is_none() {
                search.tables[search.tables[0].is_some() as usize] = table.take();
            }
        }
        search
    }

    const fn list(&self, parts: Parts, inputs: &[&ColumnList<'a>]) -> ColumnList<'a> {
        let mut list = ColumnList::new("");
        self.add_parts(&mut list, parts, inputs, &EntityDescriptor::BROKEN);
        list
    }

    /// Adds the columns of `parts` to `list`. Returns the first that comes twice and that `output` would keep, with its
    /// line, or 0 if it is part of a `*`.
    const fn add_parts(
        &self,
        list: &mut ColumnList<'a>,
        parts: Parts,
        inputs: &[&ColumnList<'a>],
        output: &EntityDescriptor,
    ) -> Option<(&'a str, usize)> {
        let mut repeated = None;
        let mut parts = self.slice(parts);
        while let [part, rest @ ..] = parts {
            parts = rest;
            let own;
            let (mut names, line) = match *part {
                Part::Name(Word(word, line)) => {
                    own = [Some(self.words[word])];
                    (own.as_slice(), line)
                }
                Part::Input(at) => {
                    let input = inputs[at];
                    list.open = if list.open.is_some() { list.open } else { input.open };
                    list.unnamed += input.unnamed;
                    list.may_have_hidden |= input.may_have_hidden;
                    list.may_have_fewer |= input.may_have_fewer;
                    if list.names().is_empty() && !matches!(rest, [Part::Except(_), ..]) {
                        list.copy_names(input);
                        continue;
                    }
                    (input.names(), 0)
                }
                _ => {
                    match part {
                        Part::Unnamed => list.unnamed += 1,
                        Part::UnknownFrame => list.open_for(Reason::Frame),
                        Part::UnknownNames => list.open_for(Reason::Unnamed),
                        Part::Inexact => {
                            list.may_have_hidden = true;
                            list.may_have_fewer = true;
                        }
                        Part::Table(_) | Part::Outer | Part::Name(_) | Part::Input(_) | Part::Except(_) => {}
                    }
                    continue;
                }
            };
            while let [Some(name), other_names @ ..] = names {
                let is_repeated = !self.is_excepted(rest, name) && !list.add(name);
                let is_kept = output.columns.is_empty() || super::column_type(output, name).is_some();
                if is_repeated && is_kept && repeated.is_none() {
                    repeated = Some((*name, line));
                }
                names = other_names;
            }
        }
        repeated
    }

    /// How many columns `parts` has at least, and whether it has no more.
    const fn width(&self, parts: Parts, inputs: &[&ColumnList<'a>]) -> (usize, bool) {
        let mut width = 0;
        let mut is_exact = true;
        let mut parts = self.slice(parts);
        while let [part, rest @ ..] = parts {
            match *part {
                Part::Name(_) | Part::Unnamed => width += 1,
                Part::Input(at) => {
                    let input = inputs[at];
                    let mut names = input.names();
                    while let [Some(name), other_names @ ..] = names {
                        width += !self.is_excepted(rest, name) as usize;
                        names = other_names;
                    }
                    if input.open.is_some() || input.may_have_fewer {
                        return (0, false);
                    }
                    is_exact &= !input.may_have_hidden && input.unnamed == 0;
                }
                Part::UnknownFrame | Part::UnknownNames => is_exact = false,
                Part::Inexact => return (0, false),
                Part::Table(_) | Part::Outer | Part::Except(_) => {}
            }
            parts = rest;
        }
        (width, is_exact)
    }

    /// A message that starts with `start`, which opens a backtick, and goes on with `word` and its place.
    const fn at(&self, start: &[&str], Word(word, line): Word) -> Mistake {
        let mut mistake = Mistake::new(start);
        mistake.push(&[self.words[word], "`"]);
        self.push_line(&mut mistake, line);
        mistake
    }

    const fn push_line(&self, mistake: &mut Mistake, line: usize) {
        if line > 0 {
            mistake.push(&[" on line "]);
            mistake.push_number(line);
            mistake.push(&[" of ", self.place]);
        }
    }

    const fn unknown(&self, start: &[&str], word: Word, scope: Parts, inputs: &[&ColumnList<'a>]) -> Mistake {
        let mut mistake = self.at(start, word);
        mistake.offer(self.words[word.0], self.list(scope, inputs).names());
        let mut told = ColumnList::new("");
        let mut parts = self.slice(scope);
        while let [part, rest @ ..] = parts {
            if let Part::Input(at) = *part
                && told.add(inputs[at].entity)
            {
                inputs[at].tell_producer(&mut mistake);
            }
            parts = rest;
        }
        mistake
    }
}

const fn any_has_keys(mut inputs: &[&ColumnList]) -> bool {
    while let [input, rest @ ..] = inputs {
        if input.may_have_keys {
            return true;
        }
        inputs = rest;
    }
    false
}
