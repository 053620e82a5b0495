//! The graph of entities, as statics that point at each other.
//!
//! Constants would not do. Each that needs another counts towards rustc's recursion limit, so a chain of about 60 pipes
//! would not compile. Statics do not count, and they may form a cycle, which we can then describe in our own words.

use std::mem::MaybeUninit;

use super::{ColumnList, Mistake, hash};

/// An entity, with what it waits for.
pub struct Node {
    /// The id of its pipe, or of a source its own.
    name: &'static str,
    /// A hash that tells it from every other node.
    key: u64,
    /// What its pipe names, and what its own rules do.
    pub(super) needs: [&'static [NodeRef]; 2],
    /// Its columns.
    columns: &'static ColumnList<'static>,
}

impl Node {
    /// The node of the pipe or source `name` in `module`.
    pub const fn new(
        module: &str,
        name: &'static str,
        needs: [&'static [NodeRef]; 2],
        columns: &'static ColumnList<'static>,
    ) -> Self {
        Self { name, key: hash(module).rotate_left(17) ^ hash(name).swap_bytes(), needs, columns }
    }
}

/// A reference to a [`Node`], for a trait to hold as a constant.
///
/// rustc follows each plain reference in a constant, and would evaluate the whole chain there. It does not look into this one.
#[derive(Clone, Copy)]
pub struct NodeRef(MaybeUninit<&'static Node>);

impl NodeRef {
    /// Stands in for an entity or a pipe whose attribute is wrong.
    pub const BROKEN: Self = Self::new(&Node { name: "", key: 0, needs: [&[], &[]], columns: &ColumnList::BROKEN });

    /// Refers to `node`.
    pub const fn new(node: &'static Node) -> Self {
        Self(MaybeUninit::new(node))
    }

    #[allow(unsafe_code)]
    const fn get(self) -> &'static Node {
        // SAFETY: `new` is the only way to make one, and it stores a reference.
        unsafe { self.0.assume_init() }
    }

    /// The entity's columns.
    pub const fn columns(self) -> &'static ColumnList<'static> {
        self.get().columns
    }
}

/// The most nodes that one search visits. Beyond them, a cycle is found when the program starts.
const MOST_NODES: usize = 2048;

/// Checks that `start` is not the member with the least key of a cycle.
///
/// So each cycle gives one error. And since keys are in no order, most searches end within a few steps.
pub const fn cycle(start: &'static Node) -> Option<Mistake> {
    // Each node that was found, with the position of the one that led to it.
    let mut found = [(start, 0); MOST_NODES];
    let mut count = 1;
    let mut at = 0;
    while at < count {
        let mut lists = found[at].0.needs.as_slice();
        while let [needs, other_lists @ ..] = lists {
            let mut needs = *needs;
            while let [next, rest @ ..] = needs {
                let next = next.get();
                if next.key == start.key {
                    return Some(describe(&found, at));
                }
                let mut seen = 0;
                while next.key > start.key && seen < count && found[seen].0.key != next.key {
                    seen += 1;
                }
                if seen == count && count < MOST_NODES {
                    found[count] = (next, at);
                    count += 1;
                }
                needs = rest;
            }
            lists = other_lists;
        }
        at += 1;
    }
    None
}

/// Names the nodes from the one at `at` back to the start, which is the way that rows would flow.
const fn describe(found: &[(&Node, usize)], mut at: usize) -> Mistake {
    let mut mistake =
        Mistake::new(&["these wait for each other, so remove an input or a rule: `", found[0].0.name, "`"]);
    loop {
        mistake.push(&[" -> `", found[at].0.name, "`"]);
        if at == 0 {
            return mistake;
        }
        at = found[at].1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    macro_rules! nodes {
        ($($node:ident $key:literal needs [$($needs:ident)*];)*) => {$(
            static $node: Node = Node {
                name: stringify!($node),
                key: $key,
                needs: [&[], &[$(NodeRef::new(&$needs)),*]],
                columns: &ColumnList::BROKEN,
            };
        )*};
    }

    nodes! {
        SOURCE 9 needs [];
        A 2 needs [SOURCE C];
        B 7 needs [A SOURCE];
        C 5 needs [B];
        READER 1 needs [A B C];
    }

    #[test]
    fn only_one_member_reports_a_cycle() {
        assert!([&SOURCE, &B, &C, &READER].into_iter().all(|node| cycle(node).is_none()));
        assert!(cycle(&A).unwrap().text().ends_with("`A` -> `B` -> `C` -> `A`"));
    }
}
