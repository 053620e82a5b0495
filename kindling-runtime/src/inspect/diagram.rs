//! The graph of entities, and its renderings as a tree, as Mermaid and as DOT.

use std::collections::BTreeSet;
use std::fmt::Write;

use kindling_core::entity::Entity;
use kindling_core::graph::Graph;
use kindling_core::id::EntityId;
use serde::Serialize;

/// The selected entities and the edges between them. Each node comes after all that it depends on.
#[derive(Serialize)]
pub(crate) struct Diagram {
    pub(crate) nodes: Vec<Node>,
    pub(crate) edges: Vec<Edge>,
}

/// One entity in a diagram.
#[derive(Serialize)]
pub(crate) struct Node {
    pub(crate) id: String,
    pub(crate) name: Option<String>,
    pub(crate) kind: String,
    pub(crate) pipe: Option<String>,
}

/// A dependency of the entity `to` on the entity `from`.
#[derive(Serialize)]
pub(crate) struct Edge {
    pub(crate) from: String,
    pub(crate) to: String,
    pub(crate) kind: EdgeKind,
    /// The index of `from` in the diagram's nodes.
    #[serde(skip)]
    pub(crate) from_index: usize,
    /// The index of `to` in the diagram's nodes.
    #[serde(skip)]
    pub(crate) to_index: usize,
}

/// Why a pipe depends on an entity.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum EdgeKind {
    /// The pipe reads it.
    Input,
    /// The pipe only waits for it.
    After,
    /// Only a rule names it.
    Rule,
}

impl EdgeKind {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Input => "input",
            Self::After => "after",
            Self::Rule => "rule",
        }
    }
}

/// A line of the tree that is still to be written.
struct TreeLine {
    node: usize,
    edge: EdgeKind,
    /// What comes before the node's id.
    prefix: String,
    /// What comes before the branches of its children.
    indent: String,
}

impl Diagram {
    pub(crate) fn new(graph: &Graph, selected: &BTreeSet<EntityId>) -> Self {
        let unproduced = graph.entities().filter(|entity| graph.producer(&entity.id).is_none());
        let produced = graph.pipes().iter().map(|pipe| graph.entity(&pipe.output));
        let entities: Vec<&Entity> =
            unproduced.chain(produced).filter(|entity| selected.contains(&entity.id)).collect();
        let mut edges = Vec::new();
        for (to, pipe) in
            entities.iter().enumerate().filter_map(|(index, entity)| Some((index, graph.producer(&entity.id)?)))
        {
            for dependency in graph.needs(pipe) {
                let Some(from) = entities.iter().position(|entity| entity.id == *dependency) else { continue };
                let kind = match pipe.inputs.iter().any(|input| input.entity == *dependency) {
                    true => EdgeKind::Input,
                    false if pipe.after.contains(dependency) => EdgeKind::After,
                    false => EdgeKind::Rule,
                };
                edges.push(Edge {
                    from: dependency.to_string(),
                    to: pipe.output.to_string(),
                    kind,
                    from_index: from,
                    to_index: to,
                });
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

    /// Renders what each entity feeds, starting from those that depend on nothing. An entity that appears again is not
    /// expanded again.
    pub(crate) fn tree(&self) -> String {
        let mut text = String::new();
        let mut expanded = BTreeSet::new();
        let roots = (0..self.nodes.len()).filter(|&node| self.edges.iter().all(|edge| edge.to_index != node));
        let root_line = |node| TreeLine { node, edge: EdgeKind::Input, prefix: String::new(), indent: String::new() };
        let mut pending: Vec<_> = roots.rev().map(root_line).collect();
        while let Some(TreeLine { node: index, edge, prefix, indent }) = pending.pop() {
            let node = &self.nodes[index];
            let is_new = expanded.insert(index);
            let about = node.pipe.as_ref().map_or(node.kind.clone(), |pipe| format!("{}, by {pipe}", node.kind));
            let reason = match edge {
                EdgeKind::Input => "",
                EdgeKind::After => ", only waits",
                EdgeKind::Rule => ", for a rule",
            };
            let _ = writeln!(text, "{prefix}{} ({}{reason})", node.id, if is_new { &about } else { "see above" });
            let children = self.edges.iter().rev().filter(|edge| is_new && edge.from_index == index);
            for (from_end, edge) in children.enumerate() {
                let is_last = from_end == 0;
                pending.push(TreeLine {
                    node: edge.to_index,
                    edge: edge.kind,
                    prefix: indent.clone() + if is_last { "└─ " } else { "├─ " },
                    indent: indent.clone() + if is_last { "   " } else { "│  " },
                });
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
            let label = node.label_lines().map(escaped).collect::<Vec<_>>().join("<br>");
            let (open, close) = node.by_kind(("[/", "/]"), ("([", "])"), ("[", "]"));
            let _ = writeln!(text, "  {}{open}\"{label}\"{close}", node.id.replace('.', "_"));
        }
        for edge in &self.edges {
            let arrow = match edge.kind {
                EdgeKind::Input => "-->".to_owned(),
                EdgeKind::After | EdgeKind::Rule => format!("-. {} .->", edge.kind.name()),
            };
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
            let label = node.label_lines().map(escaped).collect::<Vec<_>>().join(r"\n");
            let shape = node.by_kind("note", "ellipse", "box");
            let _ = writeln!(text, "  \"{}\" [label=\"{label}\", shape={shape}];", node.id);
        }
        for edge in &self.edges {
            let style = match edge.kind {
                EdgeKind::Input => String::new(),
                EdgeKind::After | EdgeKind::Rule => format!(" [style=dashed, label={}]", edge.kind.name()),
            };
            let _ = writeln!(text, "  \"{}\" -> \"{}\"{style};", edge.from, edge.to);
        }
        text + "}\n"
    }

    /// Builds a diagram from edges such as `a>b`, in the order of their targets. Nodes are in alphabetical order. One
    /// that no edge leads to is a CSV source, and any other is a table.
    #[cfg(test)]
    pub(crate) fn from_edges(edges: &str) -> Self {
        let pairs: Vec<_> = edges.split_whitespace().map(|edge| edge.split_once('>').unwrap()).collect();
        let ids: BTreeSet<_> = pairs.iter().flat_map(|&(from, to)| [from, to]).collect();
        let index = |id| ids.iter().position(|known| *known == id).unwrap();
        let nodes = ids.iter().map(|&id| {
            let pipe = pairs.iter().any(|&(_, to)| to == id).then(|| format!("make_{}", id.replace('.', "_")));
            Node { id: id.into(), name: None, kind: if pipe.is_some() { "table" } else { "csv" }.into(), pipe }
        });
        let edges = pairs.iter().map(|&(from, to)| Edge {
            from: from.into(),
            to: to.into(),
            kind: EdgeKind::Input,
            from_index: index(from),
            to_index: index(to),
        });
        Self { nodes: nodes.collect(), edges: edges.collect() }
    }
}

impl Node {
    fn label_lines(&self) -> impl Iterator<Item = &str> {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(text: String, lines: &[&str]) {
        assert_eq!(text.lines().collect::<Vec<_>>(), lines);
    }

    /// Returns a diagram with each kind of node and each kind of edge.
    fn mixed() -> Diagram {
        let mut diagram = Diagram::from_edges("l.a>l.b l.a>l.c l.b>l.c");
        diagram.nodes[1].kind = "view".into();
        diagram.edges[1].kind = EdgeKind::After;
        diagram.edges[2].kind = EdgeKind::Rule;
        diagram
    }

    #[test]
    fn the_tree_expands_an_entity_once() {
        check(
            Diagram::from_edges("a>b a>c b>d c>d d>e").tree(),
            &[
                "a (csv)",
                "├─ b (table, by make_b)",
                "│  └─ d (table, by make_d)",
                "│     └─ e (table, by make_e)",
                "└─ c (table, by make_c)",
                "   └─ d (see above)",
            ],
        );
        check(
            Diagram::from_edges("a>c b>c").tree(),
            &["a (csv)", "└─ c (table, by make_c)", "b (csv)", "└─ c (see above)"],
        );
        check(Diagram::from_edges("").tree(), &[]);
    }

    #[test]
    fn each_rendering_tells_the_kinds_of_nodes_and_edges_apart() {
        check(
            mixed().tree(),
            &[
                "l.a (csv)",
                "├─ l.b (view, by make_l_b)",
                "│  └─ l.c (table, by make_l_c, for a rule)",
                "└─ l.c (see above, only waits)",
            ],
        );
        check(
            mixed().mermaid(),
            &[
                "flowchart LR",
                r#"  l_a[/"l.a"/]"#,
                r#"  l_b(["l.b<br>make_l_b"])"#,
                r#"  l_c["l.c<br>make_l_c"]"#,
                "  l_a --> l_b",
                "  l_a -. after .-> l_c",
                "  l_b -. rule .-> l_c",
            ],
        );
        check(
            mixed().dot(),
            &[
                "digraph pipeline {",
                "  rankdir=LR;",
                r#"  "l.a" [label="l.a", shape=note];"#,
                r#"  "l.b" [label="l.b\nmake_l_b", shape=ellipse];"#,
                r#"  "l.c" [label="l.c\nmake_l_c", shape=box];"#,
                r#"  "l.a" -> "l.b";"#,
                r#"  "l.a" -> "l.c" [style=dashed, label=after];"#,
                r#"  "l.b" -> "l.c" [style=dashed, label=rule];"#,
                "}",
            ],
        );
    }

    #[test]
    fn an_edge_is_serialized_without_its_indexes() {
        assert_eq!(serde_json::to_string(&mixed().edges[1]).unwrap(), r#"{"from":"l.a","to":"l.c","kind":"after"}"#);
    }

    #[test]
    fn a_name_cannot_leave_its_label() {
        let mut diagram = Diagram::from_edges("a>b");
        diagram.nodes[0].name = Some("\"<é>\\&\n".into());
        assert_eq!(diagram.mermaid().lines().nth(1), Some(r#"  a[/"a<br>#34;#60;é#62;#92;#38;#10;"/]"#));
        assert_eq!(diagram.dot().lines().nth(2), Some(r#"  "a" [label="a\n\"<é>\\&amp; ", shape=note];"#));
    }
}
