//! Estimates how many rows each step of a plan gives.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::{DFSchema, JoinType};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Aggregate, Expr, FetchType, Join, LogicalPlan, TableScan};
use kindling_base::exec::profile::Profile;

use super::selectivity::selectivity;

/// How many values a column of unknown range is taken to have when it is grouped by, as a share of its rows.
const DISTINCT_SHARE: f64 = 0.1;

#[derive(Clone)]
pub(super) struct Estimate {
    pub(super) rows: f64,
    /// One for each column of the step.
    pub(super) columns: Vec<Domain>,
}

/// The values that a column has in its table, before any filter.
#[derive(Clone, Copy)]
pub(super) struct Domain {
    /// At most how many different ones there are.
    pub(super) size: f64,
    pub(super) range: Option<(f64, f64)>,
    pub(super) table_rows: f64,
}

impl Domain {
    fn of_rows(rows: f64) -> Self {
        Self { size: rows, range: None, table_rows: rows }
    }
}

impl Estimate {
    fn of_rows(rows: f64, schema: &DFSchema) -> Self {
        Self { rows, columns: vec![Domain::of_rows(rows.max(1.0)); schema.fields().len()] }
    }

    /// About how much its rows take in a hash table.
    pub(super) fn bytes(&self) -> f64 {
        self.rows * (self.columns.len() + 4) as f64 * 8.0
    }

    /// The domain of `value`, an expression over its columns `schema`.
    pub(super) fn domain(&self, value: &Expr, schema: &DFSchema) -> Domain {
        let found = match value {
            Expr::Column(column) => schema.maybe_index_of_column(column).and_then(|at| self.columns.get(at).copied()),
            Expr::Alias(alias) => Some(self.domain(&alias.expr, schema)),
            Expr::Cast(cast) => Some(Domain { range: None, ..self.domain(&cast.expr, schema) }),
            _ => None,
        };
        found.unwrap_or(Domain::of_rows(self.rows.max(1.0)))
    }
}

/// How many combinations of values the keys of a join have, if each pair of `keys` is a key and what refers to it.
pub(super) fn key_combinations(keys: &[(Domain, Domain)]) -> f64 {
    let sizes = || keys.iter().map(|(left, right)| left.size.min(right.size));
    let largest_table = |side: fn(&(Domain, Domain)) -> f64| keys.iter().map(side).fold(1.0, f64::max);
    let smaller_side = largest_table(|key| key.0.table_rows).min(largest_table(|key| key.1.table_rows));
    sizes().product::<f64>().min(smaller_side).max(sizes().fold(1.0, f64::max))
}

/// Knows the profiles of a plan's tables.
#[derive(Default)]
pub(super) struct Estimator(Vec<(Arc<dyn TableProvider>, Profile)>);

impl Estimator {
    pub(super) fn add(&mut self, table: &Arc<dyn TableProvider>, profile: Profile) {
        self.0.push((table.clone(), profile));
    }

    pub(super) fn knows(&self, table: &Arc<dyn TableProvider>) -> bool {
        self.0.iter().any(|(known, _)| Arc::ptr_eq(known, table))
    }

    pub(super) fn of(&self, plan: &LogicalPlan) -> Estimate {
        let schema = plan.schema();
        match (plan, &plan.inputs()[..]) {
            (LogicalPlan::TableScan(scan), _) => self.of_scan(scan).unwrap_or_else(|| Estimate::of_rows(1.0, schema)),
            (LogicalPlan::Values(values), _) => Estimate::of_rows(values.values.len() as f64, schema),
            (LogicalPlan::Join(join), _) => self.of_join(join),
            (LogicalPlan::Aggregate(aggregate), _) => self.of_aggregate(aggregate),
            (LogicalPlan::SubqueryAlias(_), [input]) => self.of(input),
            (LogicalPlan::Filter(filter), [input]) => {
                let all = self.of(input);
                Estimate { rows: all.rows * selectivity(&filter.predicate, &all, input.schema()), ..all }
            }
            (LogicalPlan::Projection(projection), [input]) => {
                let all = self.of(input);
                Estimate {
                    columns: projection.expr.iter().map(|value| all.domain(value, input.schema())).collect(),
                    ..all
                }
            }
            (_, [input]) => {
                let all = self.of(input);
                let columns =
                    schema.columns().into_iter().map(|column| all.domain(&Expr::Column(column), input.schema()));
                Estimate { rows: all.rows.min(limit(plan).unwrap_or(usize::MAX) as f64), columns: columns.collect() }
            }
            (_, inputs) => Estimate::of_rows(inputs.iter().map(|input| self.of(input).rows).sum(), schema),
        }
    }

    /// The rows of the table of `scan`, if it is files with statistics, which are cheap and safe to read again.
    pub(super) fn rows_with_statistics(&self, scan: &TableScan) -> Option<f64> {
        self.profile(scan).filter(|profile| !profile.ranges.is_empty()).map(|profile| profile.rows as f64)
    }

    fn profile(&self, scan: &TableScan) -> Option<&Profile> {
        let table = source_as_provider(&scan.source).ok()?;
        self.0.iter().find(|(known, _)| Arc::ptr_eq(known, &table)).map(|(_, profile)| profile)
    }

    fn of_scan(&self, scan: &TableScan) -> Option<Estimate> {
        let profile = self.profile(scan)?;

        let rows = (profile.rows as f64).max(1.0);
        let schema = scan.source.schema();
        let domain = |at: usize| {
            let range = profile.ranges.get(at).copied().flatten();
            let is_counted = schema.field(at).data_type().is_integer() || schema.field(at).data_type().is_temporal();
            let size = range
                .filter(|_| is_counted)
                .map_or(rows, |(least, greatest)| (greatest - least + 1.0).clamp(1.0, rows));
            Domain { size, range, table_rows: rows }
        };
        let projection = scan.projection.clone().unwrap_or_else(|| (0..schema.fields().len()).collect());
        Some(Estimate { rows, columns: projection.into_iter().map(domain).collect() })
    }

    fn of_aggregate(&self, aggregate: &Aggregate) -> Estimate {
        let all = self.of(&aggregate.input);
        let keys: Vec<_> = aggregate.group_expr.iter().map(|key| all.domain(key, aggregate.input.schema())).collect();
        // A range that is as wide as the table is long tells nothing.
        let values =
            |key: &Domain| if key.size < key.table_rows { key.size } else { (key.size * DISTINCT_SHARE).max(1.0) };
        let mut groups = Estimate::of_rows(keys.iter().map(values).product::<f64>().min(all.rows), &aggregate.schema);
        groups.columns.iter_mut().zip(keys).for_each(|(column, key)| *column = key);
        groups
    }

    fn of_join(&self, join: &Join) -> Estimate {
        let left = self.of(&join.left);
        let right = self.of(&join.right);
        let domains =
            |(l, r): &(Expr, Expr)| (left.domain(l, join.left.schema()), right.domain(r, join.right.schema()));
        let combinations = key_combinations(&join.on.iter().map(domains).collect::<Vec<_>>());
        let passing = if join.filter.is_some() { super::selectivity::UNKNOWN } else { 1.0 };
        let matched = |others: &Estimate| (others.rows * passing / combinations).min(1.0);
        let unmatched = |others: &Estimate| (1.0 - matched(others)).max(super::selectivity::UNKNOWN);
        let pairs = left.rows * right.rows * passing / combinations;
        let rows = match join.join_type {
            JoinType::LeftSemi => return Estimate { rows: left.rows * matched(&right), ..left },
            JoinType::RightSemi => return Estimate { rows: right.rows * matched(&left), ..right },
            JoinType::LeftAnti => return Estimate { rows: left.rows * unmatched(&right), ..left },
            JoinType::RightAnti => return Estimate { rows: right.rows * unmatched(&left), ..right },
            JoinType::Inner => pairs,
            JoinType::Left | JoinType::LeftMark => pairs.max(left.rows),
            JoinType::Right | JoinType::RightMark => pairs.max(right.rows),
            JoinType::Full => pairs.max(left.rows).max(right.rows),
        };
        Estimate { rows, columns: [left.columns, right.columns].concat() }
    }
}

fn limit(plan: &LogicalPlan) -> Option<usize> {
    match plan {
        LogicalPlan::Sort(sort) => sort.fetch,
        LogicalPlan::Limit(limit) if let Ok(FetchType::Literal(rows)) = limit.get_fetch_type() => rows,
        _ => None,
    }
}
