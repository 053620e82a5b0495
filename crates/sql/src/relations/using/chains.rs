//! Several joins in a row that merge the same column.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::{Expr, Join, JoinConstraint, JoinType, LogicalPlan};
use datafusion::sql::sqlparser::ast::{self, TableFactor, TableWithJoins};

use super::sides;
use crate::define::syntax::table_alias;
use crate::dialect::Dialect;
use crate::types::COALESCE;

/// The alias by which the planner knows a list of joins that was claimed.
const CLAIMED: &str = "a chain of joins";

pub(super) fn register(dialect: &mut Dialect) {
    dialect.relation_planners.push(Arc::new(ChainPlanner));
    dialect.plan_rewrites.insert(0, merge_keys);
}

/// Has [`ChainPlanner`] see each join of `tables` after the first, before the next is planned.
pub(super) fn claim(tables: &mut TableWithJoins) {
    let nest = |tables, alias| TableWithJoins {
        relation: TableFactor::NestedJoin { table_with_joins: Box::new(tables), alias },
        joins: Vec::new(),
    };
    for (at, join) in std::mem::take(&mut tables.joins).into_iter().enumerate() {
        tables.joins.push(join);
        if at > 0 {
            *tables = nest(nest(tables.clone(), None), Some(table_alias(ast::Ident::new(CLAIMED), Vec::new())));
        }
    }
}

/// DataFusion takes columns for merged only if one join has them all among its keys. So each join is given them all,
/// until [`merge_keys`] makes one key of them.
#[derive(Debug)]
struct ChainPlanner;

impl RelationPlanner for ChainPlanner {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        match relation {
            TableFactor::NestedJoin { table_with_joins, alias: Some(alias) } if alias.name.value == CLAIMED => {
                let plan = with_all_keys(context.plan(table_with_joins.relation)?);
                Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, None))))
            }
            _ => Ok(RelationPlanning::Original(Box::new(relation))),
        }
    }
}

fn with_all_keys(mut plan: LogicalPlan) -> LogicalPlan {
    if let LogicalPlan::Join(join @ Join { join_constraint: JoinConstraint::Using, .. }) = &mut plan {
        for (left, right) in join.on.clone() {
            let others = same_named(&left, &join.left).into_iter().filter(|other| *other != left);
            join.on.extend(others.map(|other| (other, right.clone())));
        }
    }
    plan
}

fn same_named(key: &Expr, input: &LogicalPlan) -> Vec<Expr> {
    key.try_as_col().map(|column| sides(input.schema(), &column.name)).unwrap_or_default()
}

/// The key of a later join is the value that the earlier ones have merged.
fn merge_keys(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let LogicalPlan::Join(join @ Join { join_constraint: JoinConstraint::Using, .. }) = plan else { return Ok(None) };
    let lacks_left = |step: &LogicalPlan| {
        Ok(matches!(step, LogicalPlan::Join(Join { join_type: JoinType::Right | JoinType::Full, .. })))
    };
    let merged = |key: &Expr, input: &LogicalPlan| -> Result<Expr> {
        Ok(match &same_named(key, input)[..] {
            all @ [_, _, ..] if input.exists(lacks_left)? => COALESCE.call(all.to_vec()),
            [leftmost, ..] => leftmost.clone(),
            [] => key.clone(),
        })
    };
    let mut keys = Vec::new();
    for (left, right) in &join.on {
        let pair = (merged(left, &join.left)?, merged(right, &join.right)?);
        if !keys.contains(&pair) {
            keys.push(pair);
        }
    }
    if keys == join.on {
        return Ok(None);
    }
    // The keys of `USING` must be plain columns, so these become a condition.
    let filter = keys.into_iter().map(|(left, right)| left.eq(right)).chain(join.filter.clone()).reduce(Expr::and);
    Ok(Some(LogicalPlan::Join(Join { on: Vec::new(), filter, join_constraint: JoinConstraint::On, ..join.clone() })))
}
