//! The graph of entities, and its forms as text.

use std::collections::BTreeSet;
use std::fmt::Write;

use kindling_core::entity::Entity;
use kindling_core::graph::Graph;
use kindling_core::id::EntityId;
use serde::Serialize;

/// Some entities, each after all that it needs.
#[derive(Serialize)]
pub(crate) struct Diagram {
    pub(crate) nodes: Vec<Node>,
    pub(crate) edges: Vec<Edge>,
}

#[derive(Serialize)]
pub(crate) struct Node {
    pub(crate) id: String,
    pub(crate) name: Option<String>,
    pub(crate) kind: String,
    pub(crate) pipe: Option<String>,
}

#[derive(Serialize)]
pub(crate) struct Edge {
    pub(crate) from: String,
    pub(crate) to: String,
    /// `input`, `after`, or `rule` if only a rule names it.
    pub(crate) kind: &'static str,
    /// The positions of its two nodes.
    #[serde(skip)]
    pub(crate) ends: (usize, usize),
}

impl Diagram {
    pub(crate) fn new(graph: &Graph, selected: &BTreeSet<EntityId>) -> Self {
        let unproduced = graph.entities().filter(|entity| graph.producer(&entity.id).is_none());
        let produced = graph.pipes().iter().map(|pipe| graph.entity(&pipe.output));
        let entities: Vec<&Entity> =
            unproduced.chain(produced).filter(|entity| selected.contains(&entity.id)).collect();
        let mut edges = Vec::new();
        for (to, pipe) in entities.iter().enumerate().filter_map(|(at, entity)| Some((at, graph.producer(&entity.id)?)))
        {
            for need in graph.needs(pipe) {
                let Some(from) = entities.iter().position(|entity| entity.id == *need) else { continue };
                let kind = match pipe.inputs.iter().any(|input| input.entity == *need) {
                    true => "input",
                    false if pipe.after.contains(need) => "after",
                    false => "rule",
                };
                edges.push(Edge { from: need.to_string(), to: pipe.output.to_string(), kind, ends: (from, to) });
            }
        }
        let node = |entity: &Entity| Node {
            id: entity.id.to_string(),
            name: entity.name.clone(),
            kind: entity.kind_name(),
            pipe: graph.producer(&entity.id).map(|pipe| pipe.id.clone()),
        };
        Self { nodes: entities.into_iter().map(node).collect(), edges }
    }

    /// What each entity feeds, from those that need nothing. One that was shown is not opened again.
    pub(crate) fn tree(&self) -> String {
        let (mut text, mut shown) = (String::new(), BTreeSet::new());
        let roots = (0..self.nodes.len()).filter(|&at| self.edges.iter().all(|edge| edge.ends.1 != at));
        // Each is a node, how it is needed, and the starts of its own line and of those below it.
        let mut next: Vec<_> = roots.rev().map(|at| (at, "input", String::new(), String::new())).collect();
        while let Some((at, need, start, below)) = next.pop() {
            let (node, is_new) = (&self.nodes[at], shown.insert(at));
            let about = node.pipe.as_ref().map_or(node.kind.clone(), |pipe| format!("{}, by {pipe}", node.kind));
            let need = match need {
                "after" => ", only waits",
                "rule" => ", for a rule",
                _ => "",
            };
            let _ = writeln!(text, "{start}{} ({}{need})", node.id, if is_new { &about } else { "see above" });
            for (from_end, edge) in self.edges.iter().rev().filter(|edge| is_new && edge.ends.0 == at).enumerate() {
                let (branch, trunk) = if from_end == 0 { ("└─ ", "   ") } else { ("├─ ", "│  ") };
                next.push((edge.ends.1, edge.kind, format!("{below}{branch}"), format!("{below}{trunk}")));
            }
        }
        text
    }

    pub(crate) fn mermaid(&self) -> String {
        // Mermaid reads HTML and Markdown in labels, and has an escape for every character.
        let escaped = |text: &str| -> String {
            let plain = |c: char| c.is_alphanumeric() || " ._-,".contains(c);
            text.chars().map(|c| if plain(c) { c.to_string() } else { format!("#{};", c as u32) }).collect()
        };
        let mut text = String::from("flowchart LR\n");
        for node in &self.nodes {
            let label = node.lines().map(escaped).collect::<Vec<_>>().join("<br>");
            let (open, close) = node.by_kind(("[/", "/]"), ("([", "])"), ("[", "]"));
            let _ = writeln!(text, "  {}{open}\"{label}\"{close}", node.id.replace('.', "_"));
        }
        for edge in &self.edges {
            let arrow = if edge.kind == "input" { "-->".to_owned() } else { format!("-. {} .->", edge.kind) };
            let _ = writeln!(text, "  {} {arrow} {}", edge.from.replace('.', "_"), edge.to.replace('.', "_"));
        }
        text
    }

    pub(crate) fn dot(&self) -> String {
        let escaped = |text: &str| {
            text.replace('\\', r"\\").replace('"', "\\\"").replace('&', "&amp;").replace(char::is_control, " ")
        };
        let mut text = String::from("digraph pipeline {\n  rankdir=LR;\n");
        for node in &self.nodes {
            let label = node.lines().map(escaped).collect::<Vec<_>>().join(r"\n");
            let shape = node.by_kind("note", "ellipse", "box");
            let _ = writeln!(text, "  \"{}\" [label=\"{label}\", shape={shape}];", node.id);
        }
        for edge in &self.edges {
            let style =
                if edge.kind == "input" { String::new() } else { format!(" [style=dashed, label={}]", edge.kind) };
            let _ = writeln!(text, "  \"{}\" -> \"{}\"{style};", edge.from, edge.to);
        }
        text + "}\n"
    }
}

impl Node {
    fn lines(&self) -> impl Iterator<Item = &str> {
        [Some(&self.id), self.name.as_ref(), self.pipe.as_ref()].into_iter().flatten().map(String::as_str)
    }

    fn by_kind<T>(&self, source: T, view: T, table: T) -> T {
        match (self.kind.as_str(), &self.pipe) {
            ("view", _) => view,
            ("table", _) | (_, Some(_)) => table,
            _ => source,
        }
    }
}
