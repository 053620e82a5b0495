//! The clauses that DataFusion's planner passes over in silence, or refuses. Each gets its meaning, or an error.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::grouping_set_to_exprlist;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::sql::sqlparser::ast::{self, GroupByExpr, GroupByWithModifier, SelectItem, TableFactor};

use crate::define::syntax::{factors, for_each_join_list, for_each_select};
use crate::dialect::Dialect;

pub(super) fn register(dialect: &mut Dialect) {
    dialect.query_syntax.insert(0, |query| {
        refuse(query.settings.is_some() || query.format_clause.is_some(), "SETTINGS or FORMAT", "leave it out")?;
        refuse(query.for_clause.is_some(), "FOR JSON or FOR XML", "use `to_json`")?;
        fetch_as_limit(query)?;
        for_each_select(&mut query.body, rewrite_select)
    });
    dialect.plan_rewrites.push(name_grouping_arguments);
}

fn refuse(is_used: bool, clause: &str, remedy: &str) -> Result<()> {
    if is_used { plan_err!("there is no {clause}; {remedy}") } else { Ok(()) }
}

fn fetch_as_limit(query: &mut ast::Query) -> Result<()> {
    let Some(fetch) = query.fetch.take() else { return Ok(()) };
    refuse(fetch.with_ties || fetch.percent, "FETCH with ties or a percentage", "use QUALIFY on `rank()`")?;
    let offset = match query.limit_clause.take() {
        None => None,
        Some(ast::LimitClause::LimitOffset { limit: None, offset, .. }) => offset,
        Some(_) => return plan_err!("give LIMIT or FETCH, not both"),
    };
    let limit = Some(fetch.quantity.unwrap_or_else(|| ast::Expr::value(ast::Value::Number("1".into(), false))));
    query.limit_clause = Some(ast::LimitClause::LimitOffset { limit, offset, limit_by: Vec::new() });
    Ok(())
}

fn rewrite_select(select: &mut ast::Select) -> Result<()> {
    refuse(select.prewhere.is_some(), "PREWHERE", "use WHERE")?;
    refuse(!select.connect_by.is_empty(), "CONNECT BY", "use WITH RECURSIVE")?;
    for item in &select.projection {
        if let SelectItem::Wildcard(options) | SelectItem::QualifiedWildcard(_, options) = item {
            refuse(options.opt_ilike.is_some(), "`* ILIKE`", "name the columns, or use `* EXCLUDE (…)`")?;
        }
    }
    for tables in &mut select.from {
        for_each_join_list(tables, |tables| factors(tables).try_for_each(check_table))?;
    }
    if select.flavor == ast::SelectFlavor::FromFirstNoSelect {
        select.flavor = ast::SelectFlavor::FromFirst;
        select.projection.push(SelectItem::Wildcard(ast::WildcardAdditionalOptions::default()));
    }
    rewrite_grouping(select)
}

fn check_table(table: &mut TableFactor) -> Result<()> {
    if let TableFactor::Table { sample, .. } | TableFactor::Derived { sample, .. } = table {
        refuse(
            sample.is_some(),
            "TABLESAMPLE",
            "filter on `random() < 0.1`, or on `hash(id) % 10 = 0` for the same rows each time",
        )?;
    }
    if let TableFactor::Table { version, partitions, json_path, .. } = table {
        refuse(version.is_some(), "time travel in SQL", "use `show --version`")?;
        refuse(!partitions.is_empty() || json_path.is_some(), "PARTITION or path after a table", "use WHERE")?;
    }
    Ok(())
}

/// Gives Spark's `WITH ROLLUP` its standard form, and a number within a grouping set the item that it counts to.
fn rewrite_grouping(select: &mut ast::Select) -> Result<()> {
    let (keys, modifiers) = match &mut select.group_by {
        GroupByExpr::All(modifiers) => {
            return refuse(!modifiers.is_empty(), "WITH after GROUP BY ALL", "name the columns");
        }
        GroupByExpr::Expressions(keys, modifiers) => (keys, modifiers),
    };
    for modifier in std::mem::take(modifiers) {
        let each = std::mem::take(keys).into_iter().map(|key| vec![key]).collect();
        keys.push(match modifier {
            GroupByWithModifier::Rollup => ast::Expr::Rollup(each),
            GroupByWithModifier::Cube => ast::Expr::Cube(each),
            GroupByWithModifier::GroupingSets(sets) => sets,
            GroupByWithModifier::Totals => return refuse(true, "WITH TOTALS", "use `GROUP BY ROLLUP (…)`"),
        });
    }
    for key in keys {
        let (ast::Expr::Rollup(sets) | ast::Expr::Cube(sets) | ast::Expr::GroupingSets(sets)) = key else { continue };
        for member in sets.iter_mut().flatten() {
            if let ast::Expr::Value(ast::ValueWithSpan { value: ast::Value::Number(digits, _), .. }) = member {
                *member = item_at(&select.projection, digits)?;
            }
        }
    }
    Ok(())
}

fn item_at(items: &[SelectItem], position: &str) -> Result<ast::Expr> {
    let counted = items.iter().map_while(|item| match item {
        SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } => Some(expr),
        _ => None,
    });
    match counted.zip(1..).find(|(_, at)| position.parse() == Ok(*at as usize)) {
        Some((expr, _)) => Ok(expr.clone()),
        None => plan_err!("the select list has no expression {position} to group by; name the column"),
    }
}

/// DataFusion looks for each argument of `grouping` among the keys, with the alias that resolving gave the key.
fn name_grouping_arguments(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let LogicalPlan::Aggregate(aggregate) = plan else { return Ok(None) };
    let keys = grouping_set_to_exprlist(&aggregate.group_expr)?;
    let named = aggregate.aggr_expr.iter().map(|call| {
        let name = NamePreserver::new(plan).save(call);
        let named = call.clone().transform_down(|part| match &part {
            Expr::AggregateFunction(call) if call.func.name() == "grouping" => part.map_children(|argument| {
                let key = keys.iter().find(|key| matches!(key, Expr::Alias(alias) if *alias.expr == argument));
                Ok(key.map_or(Transformed::no(argument), |key| Transformed::yes(Expr::clone(key))))
            }),
            _ => Ok(Transformed::no(part)),
        });
        Ok(name.restore(named?.data))
    });
    let mut renamed = aggregate.clone();
    renamed.aggr_expr = named.collect::<Result<_>>()?;
    Ok((renamed.aggr_expr != aggregate.aggr_expr).then_some(LogicalPlan::Aggregate(renamed)))
}

#[cfg(test)]
mod tests {
    use crate::testing::{check_error, check_joins, check_query};

    const ROWS: &str = "(values (1, 'a'), (2, 'a'), (3, 'b')) v(n, s)";

    #[test]
    fn other_spellings_get_their_meaning() {
        check_query(&format!("from {ROWS} order by n desc fetch first row only"), "3,b");
        check_query(&format!("select n from {ROWS} order by all desc offset 1 fetch next 5 rows only"), "2 | 1");
    }

    #[test]
    fn a_grouping_set_takes_positions_and_expressions() {
        check_joins(&format!("select s, sum(n) from {ROWS} group by s with rollup"), "a,3 | b,3 | null,6");
        check_joins(&format!("select n % 2 + 1, count(*) from {ROWS} group by cube (1)"), "1,1 | 2,2 | null,3");
        check_joins(
            &format!("select n * 0, s, grouping(n * 0) from {ROWS} group by grouping sets ((n * 0), (2))"),
            "0,null,0 | null,a,1 | null,b,1",
        );
    }

    #[test]
    fn no_clause_is_passed_over() {
        check_error("select i from t tablesample (10 percent)", "no TABLESAMPLE");
        check_error("select i from t prewhere i > 9", "use WHERE");
        check_error("select i from t start with i = 1 connect by prior i = j", "WITH RECURSIVE");
        check_error("select * ilike 'i%' from t", "name the columns");
        check_error("select i from t group by i with totals", "ROLLUP");
        check_error("select i from t order by i fetch first 1 row with ties", "rank()");
    }
}
