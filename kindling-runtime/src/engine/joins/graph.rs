//! Takes a tree of inner joins apart, and joins its inputs again, each time the two whose result is smallest.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::common::{JoinConstraint, JoinType, NullEquality, Result, internal_datafusion_err};
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Expr, Filter, Join, LogicalPlan};

use super::estimate::{Domain, Estimate, Estimator, key_combinations};
use super::oriented;
use super::selectivity::UNKNOWN;

/// Ordering takes time with the cube of the inputs, so a larger tree keeps its order.
const MAX_INPUTS: usize = 40;

/// The inputs of some joins, and what their rows must satisfy together.
#[derive(Default)]
pub(super) struct JoinGraph {
    inputs: Vec<LogicalPlan>,
    /// Sets of values that are all equal, each with the input that it is from. Any two of a set make a join's key.
    equal: Vec<Vec<(usize, Expr)>>,
    /// The other conditions.
    filters: Vec<Expr>,
    /// The semi and anti joins above the inner ones, innermost first. Their left input is whichever has their columns.
    subqueries: Vec<Join>,
}

/// Some of the inputs, joined.
struct Tree {
    inputs: BTreeSet<usize>,
    plan: LogicalPlan,
    estimate: Estimate,
}

fn is_movable(join: &Join) -> bool {
    let is_plain = |value: &Expr| !value.is_volatile() && !value.contains_outer();
    let mut values = join.on.iter().flat_map(|(left, right)| [left, right]).chain(&join.filter);
    !join.null_aware && join.null_equality == NullEquality::NullEqualsNothing && values.all(is_plain)
}

fn has_columns_of(plan: &LogicalPlan, value: &Expr) -> bool {
    value.column_refs().into_iter().all(|column| plan.schema().is_column_from_schema(column))
}

/// `plan` without the projections at its top that only leave columns out.
fn below_projections(plan: &LogicalPlan) -> &LogicalPlan {
    match plan {
        LogicalPlan::Projection(own) if own.expr.iter().all(|value| value.try_as_col().is_some()) => {
            below_projections(&own.input)
        }
        _ => plan,
    }
}

impl JoinGraph {
    /// The graph of the joins at the top of `plan`, if there are inner ones.
    pub(super) fn of(plan: &LogicalPlan) -> Option<Self> {
        let mut graph = Self::default();
        let mut top = plan;
        while let LogicalPlan::Join(join) = top
            && matches!(join.join_type, JoinType::LeftSemi | JoinType::LeftAnti)
            && is_movable(join)
        {
            graph.subqueries.insert(0, join.clone());
            top = below_projections(&join.left);
        }
        let mut keys = Vec::new();
        matches!(top, LogicalPlan::Join(_)).then(|| graph.collect(top, &mut keys))?;
        if !(2..=MAX_INPUTS).contains(&graph.inputs.len()) {
            return None;
        }
        keys.into_iter().try_for_each(|(left, right)| graph.equate(left, right))?;
        // Each column must be told from those of every other input, also where a projection has kept them apart.
        let mut schemas = graph.inputs.iter().map(|input| input.schema());
        let first = schemas.next()?.as_ref().clone();
        schemas.try_fold(first, |all, schema| all.join(schema).ok()).map(|_| graph)
    }

    fn collect(&mut self, plan: &LogicalPlan, keys: &mut Vec<(Expr, Expr)>) {
        match below_projections(plan) {
            LogicalPlan::Join(join) if join.join_type == JoinType::Inner && is_movable(join) => {
                self.collect(&join.left, keys);
                self.collect(&join.right, keys);
                keys.extend(join.on.iter().cloned());
                self.filters.extend(join.filter.iter().flat_map(split_conjunction).cloned());
            }
            _ => self.inputs.push(plan.clone()),
        }
    }

    /// Notes that two values are equal. It is `None` if one is not from exactly one input.
    fn equate(&mut self, left: Expr, right: Expr) -> Option<()> {
        let mut joined = Vec::new();
        for value in [left, right] {
            let input =
                self.inputs.iter().position(|input| value.any_column_refs() && has_columns_of(input, &value))?;
            let member = (input, value);
            match self.equal.iter().position(|set| set.contains(&member)) {
                Some(at) => joined.extend(self.equal.remove(at)),
                None if joined.contains(&member) => {}
                None => joined.push(member),
            }
        }
        self.equal.push(joined);
        Some(())
    }

    pub(super) fn change_inputs(&mut self, change: impl Fn(LogicalPlan) -> Result<LogicalPlan>) -> Result<()> {
        self.inputs = std::mem::take(&mut self.inputs).into_iter().map(&change).collect::<Result<_>>()?;
        for subquery in &mut self.subqueries {
            subquery.right = Arc::new(change(subquery.right.as_ref().clone())?);
        }
        Ok(())
    }

    pub(super) fn into_plan(mut self, estimator: &Estimator) -> Result<LogicalPlan> {
        let mut plan = self.join_all(estimator)?;
        let mut late = Vec::new();
        let joined_rows = estimator.of(&plan).rows;
        // A subquery's test is made before the joins if its input has fewer rows than they give.
        for subquery in std::mem::take(&mut self.subqueries) {
            let is_tested = |input: &&mut LogicalPlan| {
                let mut columns = subquery.filter.iter().flat_map(Expr::column_refs);
                subquery.on.iter().all(|(value, _)| has_columns_of(input, value))
                    && columns.all(|c| {
                        input.schema().is_column_from_schema(c) || subquery.right.schema().is_column_from_schema(c)
                    })
                    && estimator.of(input).rows < joined_rows
            };
            match self.inputs.iter_mut().find(is_tested) {
                Some(input) => {
                    *input = tested(input.clone(), subquery, estimator)?;
                    plan = self.join_all(estimator)?;
                }
                None => late.push(subquery),
            }
        }
        late.into_iter().try_fold(plan, |plan, subquery| tested(plan, subquery, estimator))
    }

    fn join_all(&self, estimator: &Estimator) -> Result<LogicalPlan> {
        let tree = |(at, plan): (usize, &LogicalPlan)| Tree {
            inputs: [at].into(),
            plan: plan.clone(),
            estimate: estimator.of(plan),
        };
        let mut trees: Vec<_> = self.inputs.iter().enumerate().map(tree).collect();
        let domain =
            |(input, value): &(usize, Expr)| trees[*input].estimate.domain(value, self.inputs[*input].schema());
        // Equal values are no more than the fewest that one of their columns has.
        let sizes: Vec<_> = self
            .equal
            .iter()
            .map(|set| set.iter().map(|member| domain(member).size).fold(f64::MAX, f64::min))
            .collect();
        let mut filters: Vec<_> = self.filters.iter().collect();
        while trees.len() > 1 {
            let pairs = (0..trees.len()).flat_map(|second| (0..second).map(move |first| (first, second)));
            let costs = pairs
                .map(|(first, second)| (self.cost(&trees[first], &trees[second], &sizes, &filters), first, second));
            let best = costs.min_by(|(a, ..), (b, ..)| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
            let ((_, rows), first, second) =
                best.ok_or_else(|| internal_datafusion_err!("there is no pair to join"))?;
            let right = trees.remove(second);
            let left = trees.remove(first);
            let own: Vec<_> = filters.extract_if(.., |filter| can_test(filter, &left, &right)).cloned().collect();
            let (left, right) =
                if left.estimate.bytes() <= right.estimate.bytes() { (left, right) } else { (right, left) };
            let join = Join::try_new(
                Arc::new(left.plan.clone()),
                Arc::new(right.plan.clone()),
                self.keys(&left, &right),
                conjunction(own),
                JoinType::Inner,
                JoinConstraint::On,
                NullEquality::NullEqualsNothing,
                false,
            )?;
            let estimate = Estimate { rows, columns: [left.estimate.columns, right.estimate.columns].concat() };
            trees.push(Tree { inputs: &left.inputs | &right.inputs, plan: LogicalPlan::Join(join), estimate });
        }
        let plan = trees.remove(0).plan;
        match conjunction(filters.into_iter().cloned()) {
            Some(rest) => Filter::try_new(rest, Arc::new(plan)).map(LogicalPlan::Filter),
            None => Ok(plan),
        }
    }

    /// Whether joining two trees would pair all their rows, and how many rows it would give.
    fn cost(&self, left: &Tree, right: &Tree, sizes: &[f64], filters: &[&Expr]) -> (bool, f64) {
        let domain = |tree: &Tree, set: &[(usize, Expr)], size: f64| {
            let (_, value) = set.iter().find(|(input, _)| tree.inputs.contains(input))?;
            Some(Domain { size, ..tree.estimate.domain(value, tree.plan.schema()) })
        };
        let shared = self
            .equal
            .iter()
            .zip(sizes)
            .filter_map(|(set, &size)| domain(left, set, size).zip(domain(right, set, size)));
        let keys: Vec<_> = shared.collect();
        let tests = filters.iter().filter(|filter| can_test(filter, left, right)).count();
        (
            keys.is_empty(),
            left.estimate.rows * right.estimate.rows * UNKNOWN.powi(tests as i32) / key_combinations(&keys),
        )
    }

    /// The pairs of values that make all those of a set equal in the join of two trees.
    fn keys(&self, left: &Tree, right: &Tree) -> Vec<(Expr, Expr)> {
        let mut keys = Vec::new();
        for set in &self.equal {
            let lefts = unproven(set, left);
            let rights = unproven(set, right);
            if let (Some(&first_left), Some(&first_right)) = (lefts.first(), rights.first()) {
                keys.extend(lefts.iter().map(|&value| (value.clone(), first_right.clone())));
                keys.extend(rights[1..].iter().map(|&value| (first_left.clone(), value.clone())));
            }
        }
        keys
    }
}

/// The values of `set` in `tree`. If they are from several inputs, a join has made them equal, and one stands for all.
fn unproven<'a>(set: &'a [(usize, Expr)], tree: &Tree) -> Vec<&'a Expr> {
    let own: Vec<_> = set.iter().filter(|(input, _)| tree.inputs.contains(input)).collect();
    let is_proven = own.iter().any(|(input, _)| *input != own[0].0);
    own.into_iter().take(if is_proven { 1 } else { usize::MAX }).map(|(_, value)| value).collect()
}

fn can_test(filter: &Expr, left: &Tree, right: &Tree) -> bool {
    let has = |column| [left, right].iter().any(|tree| tree.plan.schema().is_column_from_schema(column));
    filter.column_refs().into_iter().all(has)
}

/// The rows of `plan` that pass the test of `subquery`.
fn tested(plan: LogicalPlan, subquery: Join, estimator: &Estimator) -> Result<LogicalPlan> {
    let Join { right, on, filter, join_type, join_constraint, null_equality, .. } = subquery;
    // The filter tells the two sides apart by their columns' names.
    plan.schema().join(right.schema()).map(drop).or_else(|error| if filter.is_some() { Err(error) } else { Ok(()) })?;
    oriented(
        Join::try_new(Arc::new(plan), right, on, filter, join_type, join_constraint, null_equality, false)?,
        estimator,
    )
}
