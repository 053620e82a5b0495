//! `FROM`: tables, subqueries, table functions and joins.

use kindling_core::wiring::Check;
use kindling_core::words;
use sqlparser::ast::{self, JoinConstraint, JoinOperator, TableAlias, TableFactor, TableWithJoins, Visit};

use crate::built_ins::{Kind, is_built_in};
use crate::query::Resolver;
use crate::scope::{Column, Name, Relation, Scope, Table, TableName};

/// The tables of `select`.
pub(crate) fn resolve(resolver: &mut Resolver, select: &ast::Select, outer: &[Table]) -> Scope {
    let mut scope = Scope::within(outer);
    for tables in &select.from {
        let joined = joins(resolver, tables, &scope);
        scope.is_natural |= joined.is_natural;
        scope.tables.extend(joined.tables);
    }
    for view in &select.lateral_views {
        if let ast::Expr::Function(call) = &view.lateral_view {
            resolver.names(&call.args, &scope);
        }
        let relation = match &view.lateral_col_alias[..] {
            [] => Relation::unknown_names(),
            names => Relation::of_names(names.iter().map(Name::of)),
        };
        scope.tables.push(Table::new(last_part(&view.lateral_view_name).map_or(TableName::Any, named), relation));
    }
    scope
}

/// `relation` with the names that `alias` gives its columns, if it gives any.
pub(crate) fn renamed(relation: Relation, alias: &TableAlias) -> Relation {
    let names = Relation::of_names(alias.columns.iter().map(|column| Name::of(&column.name)));
    if alias.columns.is_empty() { relation } else { Relation { columns: names.columns, ..relation } }
}

pub(crate) fn last_part(name: &ast::ObjectName) -> Option<Name> {
    name.0.last()?.as_ident().map(Name::of)
}

fn named(name: Name) -> TableName {
    TableName::Named(name.text)
}

/// The tables of one list of joins. `earlier` has those before it in the same `FROM`, which only a lateral one can read.
fn joins(resolver: &mut Resolver, tables: &TableWithJoins, earlier: &Scope) -> Scope {
    let mut left = factor(resolver, &tables.relation, earlier);
    for join in &tables.joins {
        let before = Scope { tables: [&earlier.tables[..], &left.tables[..]].concat(), ..earlier.clone() };
        let mut right = factor(resolver, &join.relation, &before);
        let (constraint, keeps_left, keeps_right) = sides(&join.join_operator);
        let is_natural = left.is_natural || right.is_natural || matches!(constraint, Some(JoinConstraint::Natural));
        let both = Scope { tables: [&left.tables[..], &right.tables[..]].concat(), outer: earlier.all(), is_natural };
        if let JoinOperator::AsOf { match_condition, .. } = &join.join_operator {
            resolver.names(match_condition, &both);
        }
        match constraint {
            Some(JoinConstraint::On(condition)) => resolver.names(condition, &both),
            Some(JoinConstraint::Using(names)) => {
                for name in names.iter().filter_map(last_part) {
                    for side in [&left, &right] {
                        let scope = resolver.program.scope(&Scope { outer: Vec::new(), ..side.clone() });
                        let word = resolver.program.word(&name);
                        resolver.program.check(Check::Column { word, scope, is_unique: false });
                    }
                    right
                        .tables
                        .iter_mut()
                        .filter(|_| keeps_left)
                        .for_each(|table| table.merged.push(name.text.clone()));
                }
            }
            Some(JoinConstraint::Natural | JoinConstraint::None) | None => {}
        }
        left.tables.retain(|_| keeps_left);
        left.tables.extend(right.tables.into_iter().filter(|_| keeps_right));
        left.is_natural = is_natural;
    }
    left
}

/// A join's constraint, and whether it keeps the columns of the left side and of the right.
fn sides(operator: &JoinOperator) -> (Option<&JoinConstraint>, bool, bool) {
    use JoinOperator::*;
    match operator {
        Semi(on) | LeftSemi(on) | Anti(on) | LeftAnti(on) => (Some(on), true, false),
        RightSemi(on) | RightAnti(on) => (Some(on), false, true),
        Join(on)
        | Inner(on)
        | Left(on)
        | LeftOuter(on)
        | Right(on)
        | RightOuter(on)
        | FullOuter(on)
        | CrossJoin(on)
        | StraightJoin(on)
        | AsOf { constraint: on, .. } => (Some(on), true, true),
        _ => (None, true, true),
    }
}

/// The table that `factor` is, or the tables in its parentheses.
fn factor(resolver: &mut Resolver, factor: &TableFactor, before: &Scope) -> Scope {
    let (name, relation, alias) = match factor {
        TableFactor::Table { name, args: Some(call), alias, with_ordinality, .. } => {
            (TableName::Any, function(resolver, name, &call.args, *with_ordinality, before), alias)
        }
        TableFactor::Function { name, args, alias, with_ordinality, .. } => {
            (TableName::Any, function(resolver, name, args, *with_ordinality, before), alias)
        }
        TableFactor::Table { name, alias, .. } => {
            (last_part(name).map_or(TableName::Any, named), stored(resolver, name), alias)
        }
        TableFactor::Derived { lateral, subquery, alias, .. } => {
            let outer = if *lateral { before.all() } else { before.outer.clone() };
            // Without an alias, the columns keep the names of their own tables.
            (TableName::Any, resolver.query(subquery, &outer), alias)
        }
        TableFactor::UNNEST { array_exprs, alias, .. } => {
            resolver.names(array_exprs, &Scope::within(&before.all()));
            (TableName::Any, Relation::unknown_names(), alias)
        }
        TableFactor::NestedJoin { table_with_joins, alias } => {
            let joined = joins(resolver, table_with_joins, before);
            if alias.is_none() {
                return joined;
            }
            let columns = joined.wildcard().into_iter().chain([Column::Inexact]).collect();
            (TableName::Any, Relation { columns, may_have_keys: true }, alias)
        }
        TableFactor::Pivot { table, aggregate_functions, value_column, alias, .. } => {
            let input = Scope { outer: before.all(), ..self::factor(resolver, table, before) };
            aggregate_functions.iter().for_each(|aggregate| resolver.names(&aggregate.expr, &input));
            resolver.names(value_column, &input);
            (TableName::Any, Relation::unknown_names(), alias)
        }
        TableFactor::Unpivot { table, columns, alias, .. } => {
            let input = Scope { outer: before.all(), ..self::factor(resolver, table, before) };
            columns.iter().for_each(|column| resolver.names(&column.expr, &input));
            (TableName::Any, Relation::unknown_names(), alias)
        }
        _ => (TableName::Any, Relation::unknown_names(), &None),
    };
    let table = match alias {
        Some(alias) => Table::new(named(Name::of(&alias.name)), renamed(relation, alias)),
        None => Table::new(name, relation),
    };
    Scope { tables: vec![table], ..Scope::default() }
}

/// The relation that a `WITH` or the caller has given `name`.
fn stored(resolver: &mut Resolver, name: &ast::ObjectName) -> Relation {
    let parts: Vec<_> = name.0.iter().filter_map(|part| part.as_ident()).map(Name::of).collect();
    let text = parts.iter().map(|part| &*part.text).collect::<Vec<_>>().join(".");
    if let Some((_, relation)) = resolver.tables.iter().rfind(|(known, _)| *known == text) {
        return relation.clone();
    }
    let name = Name::new(text, parts.first().map_or(0, |part| part.line as u64));
    if words::nearest(&name.text, &resolver.tables.iter().map(|(name, _)| name).collect::<Vec<_>>()).is_none() {
        let word = resolver.program.word(&name);
        resolver.program.check(Check::NotCaptured { word });
        return Relation::unknown_frame();
    }
    let known = resolver.tables.iter().map(|(name, _)| Table::new(TableName::Named(name.clone()), Relation::default()));
    let known = Scope { tables: known.collect(), ..Scope::default() };
    resolver.unknown_table(&name, &known);
    Relation::unknown_frame()
}

fn function(
    resolver: &mut Resolver,
    name: &ast::ObjectName,
    arguments: &impl Visit,
    with_ordinality: bool,
    before: &Scope,
) -> Relation {
    resolver.names(arguments, &Scope::within(&before.all()));
    let Some(name) = last_part(name) else { return Relation::unknown_names() };
    match &*name.text {
        "generate_series" | "range" if !with_ordinality => Relation::of_names([Name::new("value", 0)]),
        text => {
            if !is_built_in(Kind::Table, text) {
                resolver.note_function(&name);
            }
            Relation::unknown_names()
        }
    }
}
