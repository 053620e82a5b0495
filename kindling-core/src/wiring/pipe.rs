//! All that the compiler works out for one pipe.

use super::{ColumnList, EntityDescriptor, Mistake, Node, Query, Requirement, cycle};

/// What a pipe's attributes and body say of its output's columns.
pub struct Producer<'a> {
    /// The pipe's id.
    pub pipe: &'a str,
    /// The queries of its body.
    pub queries: &'a [Query<'a>],
    /// Whether all that it returns are those of `queries` that are marked as returned.
    pub returns_queries: bool,
    /// Whether it has an interceptor of the user's after the function.
    pub has_interceptor: bool,
    /// The columns of `add_columns`.
    pub added: &'a [&'a str],
    /// Whether its keys, rules or interceptors add columns that start with `_`.
    pub adds_hidden: bool,
    /// The columns that its rules name in its output.
    pub required: &'a [Requirement<'a>],
}

/// The findings of a pipe that waits for `NEEDS` entities. Working them out never fails, so that one mistake gives one error.
pub struct Checked<const NEEDS: usize> {
    /// The columns of what it waits for.
    pub inputs: [&'static ColumnList<'static>; NEEDS],
    /// Those of its output.
    pub columns: ColumnList<'static>,
    cycle: Option<Mistake>,
    /// The first mistake in its queries, with the position of that query.
    mistake: Option<(usize, Mistake)>,
}

impl<const NEEDS: usize> Checked<NEEDS> {
    /// Checks the pipe whose output is `node`.
    pub const fn new(node: &'static Node, output: &EntityDescriptor<'static>, producer: &Producer<'static>) -> Self {
        let cycle = cycle(node);
        let mut inputs = [&ColumnList::BROKEN; NEEDS];
        let mut at = 0;
        // In a cycle, the columns of the inputs would depend on those of the output.
        while at < NEEDS && cycle.is_none() {
            inputs[at] = node.needs[0][at].columns();
            at += 1;
        }
        let mut mistake = None;
        let mut at = 0;
        while at < producer.queries.len() && mistake.is_none() {
            let query = &producer.queries[at];
            mistake = match query.check(&inputs) {
                None if query.is_returned => with_position(at, query.check_result(output, producer, &inputs)),
                found => with_position(at, found),
            };
            at += 1;
        }
        Self { columns: ColumnList::produced(output, producer, &inputs, mistake.is_some()), inputs, cycle, mistake }
    }

    /// The cycle that this pipe is to report.
    pub const fn cycle(&self) -> Option<&Mistake> {
        self.cycle.as_ref()
    }

    /// The mistake in the query at `position`.
    pub const fn mistake_in(&self, position: usize) -> Option<&Mistake> {
        match &self.mistake {
            Some((at, mistake)) if *at == position => Some(mistake),
            _ => None,
        }
    }
}

const fn with_position(position: usize, mistake: Option<Mistake>) -> Option<(usize, Mistake)> {
    match mistake {
        Some(mistake) => Some((position, mistake)),
        None => None,
    }
}
