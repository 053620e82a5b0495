//! Picking part of a pipeline by id, glob or tag.

use std::collections::{BTreeMap, BTreeSet};

use wildmatch::WildMatch;

use crate::graph::Graph;
use crate::id::EntityId;
use crate::words::unknown;

/// The part of a graph that some selectors pick.
#[derive(Debug, Clone, Default)]
pub struct Selection {
    /// Positions in [`Graph::pipes`].
    pub pipes: BTreeSet<usize>,
    /// The outputs of those pipes, and the sources picked.
    pub entities: BTreeSet<EntityId>,
}

impl Selection {
    /// Picks what any of `selectors` names, or everything if there are none.
    ///
    /// A selector is a pipe id, an entity id, a glob or `tag:key=value`. A `+` before it adds
    /// what is upstream, and one after it what is downstream.
    pub fn new(graph: &Graph, selectors: &[String]) -> Result<Self, String> {
        let mut entities = BTreeSet::new();
        if selectors.is_empty() {
            entities.extend(graph.entities().map(|entity| &entity.id));
        }
        for selector in selectors {
            let named = named(graph, selector.trim_matches('+'))?;
            if selector.starts_with('+') {
                let mut reached = named.clone();
                for pipe in graph.pipes().iter().rev() {
                    if reached.contains(&pipe.output) {
                        reached.extend(graph.needs(pipe));
                    }
                }
                entities.extend(reached);
            }
            if selector.ends_with('+') {
                let mut reached = named.clone();
                for pipe in graph.pipes() {
                    if !graph.needs(pipe).is_disjoint(&reached) {
                        reached.insert(&pipe.output);
                    }
                }
                entities.extend(reached);
            }
            entities.extend(named);
        }
        let pipes = graph.pipes().iter().enumerate().filter(|(_, pipe)| entities.contains(&pipe.output));
        Ok(Self { pipes: pipes.map(|(at, _)| at).collect(), entities: entities.into_iter().cloned().collect() })
    }
}

fn named<'a>(graph: &'a Graph, selector: &str) -> Result<BTreeSet<&'a EntityId>, String> {
    let glob = WildMatch::new(selector);
    let tag = selector.strip_prefix("tag:");
    let picks = |id: &str, tags: &BTreeMap<String, String>| match tag.map(|tag| (tag, tag.split_once('='))) {
        Some((_, Some((key, value)))) => tags.get(key).is_some_and(|found| found == value),
        Some((key, None)) => tags.contains_key(key),
        None => glob.matches(id),
    };
    let entities =
        graph.entities().filter(|entity| picks(entity.id.as_str(), &entity.tags) || entity.id.answers_to(selector));
    let pipes = graph.pipes().iter().filter(|pipe| picks(&pipe.id, &pipe.tags));
    let named: BTreeSet<_> = entities.map(|entity| &entity.id).chain(pipes.map(|pipe| &pipe.output)).collect();
    match tag {
        _ if !named.is_empty() => Ok(named),
        Some(tag) => {
            let tags = graph.entities().map(|entity| &entity.tags).chain(graph.pipes().iter().map(|pipe| &pipe.tags));
            let tags: BTreeSet<_> = tags.flatten().map(|(key, value)| format!("{key}={value}")).collect();
            Err(unknown("tag", tag, tags))
        }
        None => {
            let pipes = graph.pipes().iter().map(|pipe| pipe.id.as_str());
            Err(unknown("pipe or entity", selector, pipes.chain(graph.entities().map(|entity| entity.id.as_str()))))
        }
    }
}
