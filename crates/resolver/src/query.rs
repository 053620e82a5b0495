//! A whole query: its `WITH`, its set operations and its `ORDER BY`.

use kindling_core::wiring::{Check, Parts};
use sqlparser::ast::{self, OrderByKind, SetExpr, SetQuantifier, Spanned, Visit};

use crate::program::Program;
use crate::scope::{Column, Name, Relation, Scope, Table, TableName};
use crate::uses::Uses;
use crate::{from, select};

/// All that is known of a query without its inputs' columns.
#[derive(Debug)]
pub struct Resolved {
    /// What is left to check.
    pub program: Program,
    /// Its result.
    pub relation: Relation,
    /// The columns of its result, within the program.
    pub result: Parts,
    /// The functions that it calls and that are not built in.
    pub other_functions: Vec<Name>,
}

/// Resolves `query`, which can read the `tables`. A captured variable is written `"{name}"` in it.
pub fn resolve(query: &ast::Query, tables: Vec<(String, Relation)>) -> Resolved {
    let mut resolver = Resolver { program: Program::default(), tables, other_functions: Vec::new() };
    let relation = resolver.query(query, &[]);
    let Resolver { mut program, other_functions, tables: _ } = resolver;
    Resolved { result: program.columns(&relation.columns), program, relation, other_functions }
}

pub(crate) struct Resolver {
    pub(crate) program: Program,
    /// What `FROM` can name. A later one hides an earlier.
    pub(crate) tables: Vec<(String, Relation)>,
    other_functions: Vec<Name>,
}

impl Resolver {
    /// The result of `query`, which can also name the columns of the `outer` tables.
    pub(crate) fn query(&mut self, query: &ast::Query, outer: &[Table]) -> Relation {
        if !query.pipe_operators.is_empty() {
            return Relation::unknown_names();
        }
        let tables_before = self.tables.len();
        for table in query.with.iter().flat_map(|with| &with.cte_tables) {
            self.define(table, query.with.as_ref().is_some_and(|with| with.recursive), outer);
        }
        let order = match query.order_by.as_ref().map(|order| &order.kind) {
            Some(OrderByKind::Expressions(keys)) => keys.iter().map(|key| &key.expr).collect(),
            Some(OrderByKind::All(_)) | None => Vec::new(),
        };
        let result = match &*query.body {
            SetExpr::Select(select) => select::resolve(self, select, &order, outer),
            body => {
                let result = self.body(body, outer);
                // After parentheses, the engine also sorts by the columns of the tables within them.
                let sorted = if matches!(body, SetExpr::Query(_)) { Relation::unknown_names() } else { result.clone() };
                let scope = Scope { tables: vec![Table::new(TableName::Any, sorted)], ..Scope::within(outer) };
                order.into_iter().for_each(|key| self.names(key, &scope));
                result
            }
        };
        self.tables.truncate(tables_before);
        result
    }

    fn define(&mut self, table: &ast::Cte, may_recur: bool, outer: &[Table]) {
        let name = Name::of(&table.alias.name).text;
        // The part before the `UNION` gives the columns that the part after it reads.
        if may_recur && let SetExpr::SetOperation { left, .. } = &*table.query.body {
            let start = self.query(&ast::Query { body: left.clone(), order_by: None, ..*table.query.clone() }, outer);
            self.tables.push((name.clone(), from::renamed(start, &table.alias)));
        }
        let relation = self.query(&table.query, outer);
        self.tables.push((name, from::renamed(relation, &table.alias)));
    }

    fn body(&mut self, body: &SetExpr, outer: &[Table]) -> Relation {
        // A long `UNION` is nested to the left, so it is walked without recursion.
        let mut later = Vec::new();
        let mut first = body;
        while let SetExpr::SetOperation { left, op, set_quantifier, right } = first {
            later.push((op, set_quantifier, right));
            first = left;
        }
        let mut result = match first {
            SetExpr::Select(select) => select::resolve(self, select, &[], outer),
            SetExpr::Query(query) => self.query(query, outer),
            SetExpr::Values(values) => {
                self.names(values, &Scope::within(outer));
                let width = values.rows.first().map_or(0, |row| row.len());
                Relation::of_names((1..=width).map(|at| Name::new(format!("column{at}"), 0)))
            }
            _ => Relation::unknown_names(),
        };
        for (operator, quantifier, right) in later.into_iter().rev() {
            let other = self.body(right, outer);
            if matches!(quantifier, SetQuantifier::ByName | SetQuantifier::AllByName | SetQuantifier::DistinctByName) {
                result.columns.extend(other.columns.into_iter().chain([Column::Inexact]));
            } else {
                let word = self.program.word(&Name::new(operator.to_string().to_lowercase(), right.span().start.line));
                let left = self.program.columns(&result.columns);
                let right = self.program.columns(&other.columns);
                self.program.check(Check::SameWidth { word, left, right });
            }
            result.may_have_keys = true;
        }
        result
    }

    /// Checks each name in `syntax`.
    pub(crate) fn names(&mut self, syntax: &impl Visit, scope: &Scope) {
        self.check_uses(&Uses::of(syntax), scope, &[], |_| true);
    }

    /// Checks what an expression uses. It can also name the `aliases`. Where `is_unique` is false of a name, the engine
    /// may settle which of several tables it is from.
    pub(crate) fn check_uses(
        &mut self,
        uses: &Uses,
        scope: &Scope,
        aliases: &[Name],
        is_unique: impl Fn(&str) -> bool,
    ) {
        let mut scope = scope.clone();
        if !aliases.is_empty() {
            scope.outer.insert(0, Table::new(TableName::Unnamed, Relation::of_names(aliases.to_vec())));
        }
        for function in &uses.other_functions {
            self.note_function(function);
        }
        for used in &uses.columns {
            self.check_path(&used.path, &scope, is_unique(&used.path[0].text));
        }
        for subquery in &uses.subqueries {
            self.query(subquery, &scope.all());
        }
    }

    pub(crate) fn note_function(&mut self, name: &Name) {
        if self.other_functions.iter().all(|known| known.text != name.text) {
            self.other_functions.push(name.clone());
        }
    }

    fn check_path(&mut self, path: &[Name], scope: &Scope, is_unique: bool) {
        let word = self.program.word(&path[0]);
        let all = self.program.scope(scope);
        let named = scope.named(&path[0].text);
        let check = match path {
            [name] => Check::Column { word, scope: all, is_unique: is_unique && !scope.may_merge(&name.text) },
            // In `layer.name.column`, the table comes second.
            [_, table, _, ..] if !scope.named(&table.text).is_empty() => return,
            [_, column, ..] if !named.is_empty() => {
                let tables = self.program.scope(&named);
                Check::Qualified { table: word.0, word: self.program.word(column), tables, scope: all }
            }
            _ => Check::Record { word, scope: all },
        };
        self.program.check(check);
    }

    /// Notes that `name` is none of the tables of `scope`.
    pub(crate) fn unknown_table(&mut self, name: &Name, scope: &Scope) {
        let check = Check::UnknownTable { word: self.program.word(name), scope: self.program.scope(scope) };
        self.program.check(check);
    }
}
