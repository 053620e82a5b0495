//! One `SELECT`: which names each clause can see, and the columns of its result.

use kindling_core::wiring::Check;
use sqlparser::ast::{self, Expr, SelectItem, SelectItemQualifiedWildcardKind, WildcardAdditionalOptions};

use crate::query::Resolver;
use crate::scope::{Column, Name, Relation, Scope, Table, TableName, without};
use crate::uses::{Uses, path_of};
use crate::{from, grouping};

/// The result of `select`, which is sorted by `order`.
pub(crate) fn resolve(resolver: &mut Resolver, select: &ast::Select, order: &[&Expr], outer: &[Table]) -> Relation {
    let scope = from::resolve(resolver, select, outer);
    let mut aliases = Vec::new();
    let mut columns = Vec::new();
    let mut may_have_keys = select.distinct.is_some() || scope.tables.iter().any(|table| table.relation.may_have_keys);
    for item in &select.projection {
        let uses = Uses::of(item);
        resolver.check_uses(&uses, &scope, &aliases, |_| true);
        may_have_keys |= uses.has_window || uses.has_aggregate || uses.has_captured;
        match item {
            SelectItem::ExprWithAlias { alias, .. } => {
                aliases.push(Name::of(alias));
                columns.push(Column::Named(Name::of(alias)));
            }
            SelectItem::UnnamedExpr(expr) => columns.push(unaliased(expr, &scope, &aliases)),
            SelectItem::Wildcard(options) => columns.extend(wildcard(resolver, &scope, options)),
            SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(name), options) => {
                let Some(name) = from::last_part(name) else { continue };
                let mut named = Scope { outer: Vec::new(), ..scope.named(&name.text) };
                if named.is_empty() {
                    resolver.unknown_table(&name, &scope);
                }
                named.tables.iter_mut().for_each(|table| table.merged.clear());
                columns.extend(wildcard(resolver, &named, options));
                // Only some of the columns of a table with no alias may be from the one that is named.
                columns
                    .extend(named.tables.iter().any(|table| table.name == TableName::Any).then_some(Column::Inexact));
            }
            _ => columns.push(Column::UnknownNames),
        }
    }
    if select.flavor == ast::SelectFlavor::FromFirstNoSelect {
        columns = scope.wildcard();
    }

    // These clauses take a column of the result before those of the tables.
    let has_wildcard = select.projection.is_empty()
        || select
            .projection
            .iter()
            .any(|item| matches!(item, SelectItem::Wildcard(_) | SelectItem::QualifiedWildcard(..)));
    let is_unique = |name: &str| {
        !has_wildcard && !columns.iter().any(|column| matches!(column, Column::Named(own) if own.text == name))
    };
    let mut later = vec![Uses::of(&select.group_by), Uses::of(&select.having), Uses::of(&select.qualify)];
    later.extend([Uses::of(&select.named_window), Uses::of(&select.distinct), Uses::of(&select.distribute_by)]);
    later.extend(order.iter().map(|key| Uses::of(*key)));
    resolver.check_uses(&Uses::of(&select.selection), &scope, &aliases, |_| true);
    let mut with_result = scope.clone();
    let made_up = columns.iter().filter(|column| matches!(column, Column::Unnamed | Column::UnknownNames)).cloned();
    with_result.outer.extend(
        Some(Relation { columns: made_up.collect(), may_have_keys: false })
            .filter(|result| !result.columns.is_empty())
            .map(|result| Table::new(TableName::Unnamed, result)),
    );
    later.iter().for_each(|uses| resolver.check_uses(uses, &with_result, &aliases, is_unique));

    may_have_keys |= grouping::check(resolver, select, order, &scope, &aliases) || select.qualify.is_some();
    Relation { columns, may_have_keys }
}

/// The column that an item without `AS` gives.
fn unaliased(expr: &Expr, scope: &Scope, aliases: &[Name]) -> Column {
    match (expr, path_of(expr).as_deref()) {
        // It may be any expression that was built in Rust.
        (_, Some([name])) if name.is_captured => Column::UnknownNames,
        // Unless a real column has that name too, it is named after the alias's expression.
        (_, Some([name])) if aliases.iter().any(|alias| alias.text == name.text) => Column::UnknownNames,
        (_, Some([name])) => Column::Named(name.clone()),
        (_, Some([table, name])) if !scope.named(&table.text).is_empty() => Column::Named(name.clone()),
        (_, Some([_, table, name])) if !scope.named(&table.text).is_empty() => Column::Named(name.clone()),
        (Expr::Nested(inner), _) => unaliased(inner, scope, aliases),
        // A cast has the name of its column, after that of the column's table if there is one.
        (Expr::Cast { expr: inner, .. } | Expr::UnaryOp { op: ast::UnaryOperator::Plus, expr: inner }, _) => {
            let is_qualified = scope.tables.iter().all(|table| matches!(table.name, TableName::Named(_)));
            match unaliased(inner, scope, aliases) {
                Column::Named(_) if is_qualified && matches!(expr, Expr::Cast { .. }) => Column::Unnamed,
                Column::Unnamed => Column::Unnamed,
                _ => Column::UnknownNames,
            }
        }
        // A subquery has the name of its own column, and a record is unnested into its fields.
        (Expr::Subquery(_), _) => Column::UnknownNames,
        (Expr::Function(call), _) if from::last_part(&call.name).is_some_and(|name| is_unnest(&name.text)) => {
            Column::UnknownNames
        }
        _ => Column::Unnamed,
    }
}

fn is_unnest(function: &str) -> bool {
    matches!(function.trim_end_matches("_outer"), "unnest" | "explode")
}

fn wildcard(resolver: &mut Resolver, scope: &Scope, options: &WildcardAdditionalOptions) -> Vec<Column> {
    let mut excluded: Vec<&ast::Ident> = Vec::new();
    match &options.opt_exclude {
        Some(ast::ExcludeSelectItem::Single(name)) => excluded.extend(name.0.last().and_then(|part| part.as_ident())),
        Some(ast::ExcludeSelectItem::Multiple(names)) => {
            excluded.extend(names.iter().filter_map(|name| name.0.last()?.as_ident()));
        }
        None => {}
    }
    if let Some(except) = &options.opt_except {
        excluded.extend(std::iter::once(&except.first_element).chain(&except.additional_elements));
    }
    // The engine takes these names as they are written, with or without quotes.
    let excluded: Vec<_> = excluded.iter().map(|name| Name::new(&name.value, name.span.start.line)).collect();
    for name in &excluded {
        let word = resolver.program.word(name);
        let scope = resolver.program.scope(scope);
        resolver.program.check(Check::Column { word, scope, is_unique: false });
    }
    let columns = without(scope.wildcard(), &excluded.into_iter().map(|name| name.text).collect::<Vec<_>>());
    if options.opt_rename.is_some() { vec![Column::UnknownNames] } else { columns }
}
