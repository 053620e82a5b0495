//! Entities and pipes, joined up and put in order.

use std::collections::{BTreeMap, BTreeSet};

use crate::entity::Entity;
use crate::id::EntityId;
use crate::pipe::Pipe;
use crate::words::{quoted, unknown};

/// A whole pipeline. Every id that a pipe or a rule names is one of its entities.
#[derive(Debug, Clone)]
pub struct Graph {
    entities: BTreeMap<EntityId, Entity>,
    /// Each pipe comes after all that it depends on.
    pipes: Vec<Pipe>,
    producers: BTreeMap<EntityId, usize>,
}

impl Graph {
    /// Joins up the declarations, or returns every problem with them.
    pub fn new(declared: Vec<Entity>, mut pipes: Vec<Pipe>) -> Result<Self, Vec<String>> {
        let mut problems = BTreeSet::new();
        let mut entities = BTreeMap::new();
        for entity in declared {
            if let Some(duplicate) = entities.insert(entity.id.clone(), entity) {
                problems
                    .insert(format!("the entity `{}` is declared twice; give one of them another id", duplicate.id));
            }
        }
        pipes.sort_by(|a, b| a.id.cmp(&b.id));
        for pair in pipes.windows(2).filter(|pair| pair[0].id == pair[1].id) {
            problems.insert(format!("two pipes have the id `{}`; give one of them `id = \"…\"`", pair[0].id));
        }
        let mut graph = Self { entities, producers: producers(&pipes), pipes };
        match graph.order() {
            Ok(order) if problems.is_empty() => {
                graph.pipes = order.into_iter().map(|at| graph.pipes[at].clone()).collect();
                graph.producers = producers(&graph.pipes);
                Ok(graph)
            }
            order => Err(problems.into_iter().chain(order.err()).collect()),
        }
    }

    /// The pipes, each after all that it depends on.
    pub fn pipes(&self) -> &[Pipe] {
        &self.pipes
    }

    /// The entities, by id.
    pub fn entities(&self) -> impl Iterator<Item = &Entity> {
        self.entities.values()
    }

    /// The entity of an id that came from this graph.
    pub fn entity(&self, id: &EntityId) -> &Entity {
        &self.entities[id]
    }

    /// The entity that a user named by its id or its parameter name.
    pub fn find_entity(&self, name: &str) -> Result<&Entity, String> {
        let found = self.entities().find(|entity| entity.id.answers_to(name));
        found.ok_or_else(|| unknown("entity", name, self.entities.keys().map(EntityId::as_str)))
    }

    /// The pipe that a user named by its id or its output.
    pub fn find_pipe(&self, name: &str) -> Result<&Pipe, String> {
        let by_id = self.pipes.iter().find(|pipe| pipe.id == name);
        let found = by_id.or_else(|| self.pipes.iter().find(|pipe| pipe.output.answers_to(name)));
        found.ok_or_else(|| unknown("pipe", name, self.pipes.iter().map(|pipe| &pipe.id)))
    }

    /// The id of the entity that a user named, or of the output of the pipe that they named.
    pub fn find_entity_or_output(&self, name: &str) -> Result<&EntityId, String> {
        let found = self.find_entity(name).map(|entity| &entity.id).or(self.find_pipe(name).map(|pipe| &pipe.output));
        let known = self.entities.keys().map(EntityId::as_str).chain(self.pipes.iter().map(|pipe| pipe.id.as_str()));
        found.map_err(|_| unknown("pipe or entity", name, known))
    }

    /// The pipe that produces `id`.
    pub fn producer(&self, id: &EntityId) -> Option<&Pipe> {
        self.producers.get(id).map(|&at| &self.pipes[at])
    }

    /// The entities that `pipe` reads, waits for, or meets through a rule.
    pub fn needs<'a>(&'a self, pipe: &'a Pipe) -> BTreeSet<&'a EntityId> {
        let mut needs = BTreeSet::new();
        let mut next: Vec<_> = pipe.inputs.iter().map(|input| &input.entity).chain(&pipe.after).collect();
        next.extend(pipe.validations.iter().flat_map(|(_, validation)| validation.entities()));
        next.extend(self.named_by_rules(&pipe.output));
        while let Some(id) = next.pop() {
            // A source has no pipe of its own, so its readers wait for what its rules name.
            if *id != pipe.output && needs.insert(id) && self.entity(id).source().is_some() {
                next.extend(self.named_by_rules(id));
            }
        }
        needs
    }

    /// The positions in [`pipes`](Self::pipes) of those that the pipe at `at` waits for.
    pub fn upstream(&self, at: usize) -> Vec<usize> {
        let needs = self.needs(&self.pipes[at]);
        needs.into_iter().filter_map(|id| self.producers.get(id).copied()).collect()
    }

    fn named_by_rules(&self, id: &EntityId) -> impl Iterator<Item = &EntityId> {
        self.entity(id).flow_validations().flat_map(|validation| validation.entities())
    }

    fn order(&self) -> Result<Vec<usize>, String> {
        let mut waiting: BTreeMap<_, _> = (0..self.pipes.len()).map(|at| (at, self.upstream(at))).collect();
        let mut order = Vec::new();
        while let Some((&stuck, _)) = waiting.first_key_value() {
            let blocker = |at: &usize| waiting[at].iter().copied().find(|up| waiting.contains_key(up));
            let ready: Vec<usize> = waiting.keys().copied().filter(|at| blocker(at).is_none()).collect();
            if ready.is_empty() {
                // A walk of as many steps as there are pipes must end inside a cycle.
                let walk = std::iter::successors(Some(stuck), blocker).skip(waiting.len()).take(waiting.len());
                let cycle: BTreeSet<_> = walk.map(|at| &self.pipes[at].id).collect();
                return Err(format!(
                    "the pipes {} wait for each other; remove an input or a rule that joins them",
                    quoted(cycle)
                ));
            }
            waiting.retain(|at, _| !ready.contains(at));
            order.extend(ready);
        }
        Ok(order)
    }
}

fn producers(pipes: &[Pipe]) -> BTreeMap<EntityId, usize> {
    pipes.iter().enumerate().map(|(at, pipe)| (pipe.output.clone(), at)).collect()
}
