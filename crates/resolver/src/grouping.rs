//! Finds the columns that a grouping selects, though they are neither its keys nor aggregated.
//!
//! Expressions are not compared, since one has many spellings. A column within a key passes within any expression.

use kindling_core::wiring::Check;
use sqlparser::ast::{self, Expr, GroupByExpr, SelectItem};

use crate::query::Resolver;
use crate::scope::{Name, Scope, Table, without};
use crate::uses::{Uses, path_of};

/// The columns that a grouping goes by.
#[derive(Default)]
struct Keys {
    /// Those that are keys by themselves.
    whole: Vec<Vec<Name>>,
    /// Those within an expression that is a key.
    within: Vec<Vec<Name>>,
    /// Whether a key is an expression from Rust, which may be any.
    has_captured: bool,
}

/// Checks the grouping of `select`, and tells whether it has one.
pub(crate) fn check(
    resolver: &mut Resolver,
    select: &ast::Select,
    order: &[&Expr],
    scope: &Scope,
    aliases: &[Name],
) -> bool {
    let GroupByExpr::Expressions(written, modifiers) = &select.group_by else { return true };
    let items = select.projection.iter().filter_map(expr_of);
    let checked: Vec<_> =
        items.chain(&select.having).chain(order.iter().copied()).map(|expr| (expr, Uses::of(expr))).collect();
    let has_keys = !written.is_empty();
    if !has_keys && checked.iter().all(|(_, uses)| !uses.has_aggregate) {
        return false;
    }
    let mut keys = Keys::default();
    written.iter().for_each(|key| keys.add(key, &select.projection));
    if keys.has_captured || !modifiers.is_empty() {
        return true;
    }

    let (keyed, own): (Vec<Table>, Vec<Table>) =
        scope.tables.iter().cloned().partition(|table| has_keys && table.relation.may_have_keys);
    let own = Scope { tables: own, is_natural: scope.is_natural, outer: Vec::new() };
    let keyed = Scope { tables: keyed, ..Scope::default() };
    for (expr, uses) in &checked {
        let is_alone = path_of(expr).is_some();
        // An unknown function may be a misspelt aggregate, which is one mistake and not two.
        for used in uses.columns.iter().filter(|used| !(used.is_aggregated || has_keys && used.is_in_other_function)) {
            let path = &used.path[..];
            let is_key = |key: &Vec<Name>| is_same_column(key, path, scope);
            if keys.whole.iter().any(is_key) || (!is_alone && keys.within.iter().any(is_key)) {
                continue;
            }
            let (name, own, keyed) = match path {
                [name] if aliases.iter().any(|alias| alias.text == name.text) && !names_itself(select, name) => {
                    continue;
                }
                [name] => (name, own.clone(), keyed.clone()),
                [table, name] if !scope.named(&table.text).tables.is_empty() => {
                    (name, own.named(&table.text), keyed.named(&table.text))
                }
                _ => continue,
            };
            let program = &mut resolver.program;
            let check = Check::Ungrouped {
                word: program.word(name),
                own: program.scope(&own),
                keyed: program.scope(&keyed),
                has_keys,
                has_outer: !scope.outer.is_empty(),
            };
            program.check(check);
        }
    }
    if let Some(SelectItem::Wildcard(options)) = select.projection.iter().find(|item| is_plain_wildcard(item)) {
        let names: Vec<_> = keys.whole.iter().flatten().map(|name| name.text.clone()).collect();
        let others = resolver.program.columns(&without(own.wildcard(), &names));
        let word = resolver.program.word(&Name::new("*", options.wildcard_token.0.span.start.line));
        resolver.program.check(Check::UngroupedAll { word, others });
    }
    true
}

fn expr_of(item: &SelectItem) -> Option<&Expr> {
    if let SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } = item { Some(expr) } else { None }
}

fn is_plain_wildcard(item: &SelectItem) -> bool {
    matches!(item, SelectItem::Wildcard(options) if options.to_string().is_empty())
}

/// Whether an item such as `upper(name) as name` reads a column of its alias's name, and none but that item has it.
fn names_itself(select: &ast::Select, name: &Name) -> bool {
    let mut aliased = select.projection.iter().filter_map(|item| match item {
        SelectItem::ExprWithAlias { expr, alias } if Name::of(alias).text == name.text => Some(expr),
        _ => None,
    });
    aliased.all(|expr| Uses::of(expr).columns.iter().any(|used| used.path == [name.clone()] && !used.is_aggregated))
}

/// Whether a grouping by `key` may allow `path`, which may also be a field of it.
fn is_same_column(key: &[Name], path: &[Name], scope: &Scope) -> bool {
    let table = |path: &[Name]| match path {
        [table, _, ..] if scope.tables.len() > 1 && !scope.named(&table.text).is_empty() => Some(table.text.clone()),
        _ => None,
    };
    let is_other_table = table(key).zip(table(path)).is_some_and(|(first, second)| first != second);
    !is_other_table && key.last().is_some_and(|last| path.iter().any(|name| name.text == last.text))
}

impl Keys {
    fn add(&mut self, key: &Expr, items: &[SelectItem]) {
        match key {
            Expr::Rollup(sets) | Expr::Cube(sets) | Expr::GroupingSets(sets) => {
                sets.iter().flatten().for_each(|key| self.add(key, items));
            }
            Expr::Tuple(keys) => keys.iter().for_each(|key| self.add(key, items)),
            Expr::Value(ast::ValueWithSpan { value: ast::Value::Number(digits, _), .. }) => {
                // A `*` before it leaves open which column is meant.
                let mut known = items.iter().map_while(expr_of);
                match digits.parse::<usize>().ok().and_then(|position| known.nth(position.checked_sub(1)?)) {
                    Some(item) => self.add_expression(item, items),
                    None => self.has_captured = true,
                }
            }
            _ => self.add_expression(key, items),
        }
    }

    fn add_expression(&mut self, key: &Expr, items: &[SelectItem]) {
        let uses = Uses::of(key);
        self.has_captured |= uses.has_captured;
        self.whole.extend(path_of(key));
        for used in uses.columns {
            // A name may also be an alias, which may use earlier ones.
            let is_alias = |item: &SelectItem| matches!((item, &used.path[..]), (SelectItem::ExprWithAlias { alias, .. }, [name]) if Name::of(alias).text == name.text);
            if let Some(at) = items.iter().position(is_alias)
                && let Some(aliased) = expr_of(&items[at])
            {
                self.add_expression(aliased, &items[..at]);
            }
            self.within.push(used.path);
        }
    }
}
