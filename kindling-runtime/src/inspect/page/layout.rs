//! Places a diagram in columns, left to right, with few crossings and straight edges where it can.
//!
//! It is Sugiyama's method. An edge that spans several columns gets a thin waypoint in each, so
//! that it runs between boxes and never behind one.

use crate::inspect::diagram::Diagram;

pub(super) const NODE_HEIGHT: f64 = 42.0;
const GAP: f64 = 10.0;
/// How many times the columns are reordered after the first pass, in alternating directions.
const PASSES: usize = 12;

/// The positions of a diagram's nodes, and the routes of its edges.
pub(super) struct Layout {
    /// The diagram's nodes, followed by the waypoints.
    pub(super) vertices: Vec<Vertex>,
    /// For each edge, the indexes of the vertices that it passes, its ends included.
    pub(super) routes: Vec<Vec<usize>>,
}

/// A node, or a waypoint of an edge. A waypoint has no height.
#[derive(Clone, Default)]
pub(super) struct Vertex {
    pub(super) column: usize,
    /// The vertical position of its centre.
    pub(super) y: f64,
    pub(super) height: f64,
    left_neighbours: Vec<usize>,
    right_neighbours: Vec<usize>,
}

/// Vertices of one column that touch, and so are shifted together.
struct Block {
    /// The sum of the shifts that would put each vertex at its target.
    total_shift: f64,
    vertices: usize,
}

impl Block {
    fn shift(&self) -> f64 {
        self.total_shift / self.vertices as f64
    }
}

impl Layout {
    pub(super) fn new(diagram: &Diagram) -> Self {
        let mut vertices: Vec<_> = columns(diagram)
            .into_iter()
            .map(|column| Vertex { column, height: NODE_HEIGHT, ..Vertex::default() })
            .collect();
        // The edges that leave one node share their waypoints.
        let mut routes = Vec::new();
        let mut waypoints = vec![Vec::new(); vertices.len()];
        for (from, to) in diagram.edges.iter().map(|edge| (edge.from_index, edge.to_index)) {
            let between = vertices[to].column - vertices[from].column - 1;
            while waypoints[from].len() < between {
                vertices
                    .push(Vertex { column: vertices[from].column + waypoints[from].len() + 1, ..Vertex::default() });
                waypoints[from].push(vertices.len() - 1);
            }
            let route = [&[from], &waypoints[from][..between], &[to]].concat();
            for step in route.windows(2) {
                vertices[step[0]].right_neighbours.push(step[1]);
                vertices[step[1]].left_neighbours.push(step[0]);
            }
            routes.push(route);
        }
        let mut layout = Self { vertices, routes };
        layout.arrange();
        layout
    }

    /// Moves each vertex towards the mean position of its neighbours, column by column.
    fn arrange(&mut self) {
        let columns = self.vertices.iter().map(|vertex| vertex.column + 1).max().unwrap_or(0);
        for pass in 0..=PASSES {
            let rightwards = pass % 2 == 0;
            for column in (0..columns).map(|index| if rightwards { index } else { columns - 1 - index }) {
                let target = |vertex: &Vertex| {
                    let neighbours = if rightwards { &vertex.left_neighbours } else { &vertex.right_neighbours };
                    match &neighbours[..] {
                        [] => vertex.y,
                        others => others.iter().map(|&other| self.vertices[other].y).sum::<f64>() / others.len() as f64,
                    }
                };
                let members = self.vertices.iter().enumerate().filter(|(_, vertex)| vertex.column == column);
                let mut targets: Vec<_> = members.map(|(index, vertex)| (index, target(vertex))).collect();
                targets.sort_by(|a, b| a.1.total_cmp(&b.1).then(self.vertices[a.0].y.total_cmp(&self.vertices[b.0].y)));
                self.stack(&targets);
            }
        }
        let top = self.vertices.iter().map(|vertex| vertex.y - vertex.height / 2.0).fold(f64::MAX, f64::min);
        self.vertices.iter_mut().for_each(|vertex| vertex.y -= top);
    }

    /// Places the vertices of one column in the given order, as near their target positions as they can be without
    /// overlap. Vertices that would overlap move as one block, to the mean of their targets.
    fn stack(&mut self, targets: &[(usize, f64)]) {
        let mut offsets = Vec::new();
        let mut blocks = Vec::<Block>::new();
        let mut bottom = 0.0;
        for &(index, target) in targets {
            offsets.push(bottom + self.vertices[index].height / 2.0);
            let mut block = Block { total_shift: target - bottom - self.vertices[index].height / 2.0, vertices: 1 };
            bottom += self.vertices[index].height + GAP;
            while let Some(above) = blocks.pop_if(|above| above.shift() > block.shift()) {
                block.total_shift += above.total_shift;
                block.vertices += above.vertices;
            }
            blocks.push(block);
        }
        let shifts = blocks.into_iter().flat_map(|block| std::iter::repeat_n(block.shift(), block.vertices));
        for ((&(index, _), offset), shift) in targets.iter().zip(offsets).zip(shifts) {
            self.vertices[index].y = offset + shift;
        }
    }
}

/// Assigns a column to each node: right of all that it depends on, and for a source just left of its first reader.
fn columns(diagram: &Diagram) -> Vec<usize> {
    let ends = || diagram.edges.iter().map(|edge| (edge.from_index, edge.to_index));
    let mut columns = vec![0; diagram.nodes.len()];
    ends().for_each(|(from, to)| columns[to] = columns[to].max(columns[from] + 1));
    for index in (0..columns.len()).filter(|&index| ends().all(|(_, to)| to != index)) {
        columns[index] = ends().filter(|(from, _)| *from == index).map(|(_, to)| columns[to] - 1).min().unwrap_or(0);
    }
    columns
}

#[cfg(test)]
mod tests {
    use super::*;

    fn layout(edges: &str) -> Layout {
        Layout::new(&Diagram::from_edges(edges))
    }

    #[test]
    fn a_node_is_right_of_its_inputs_and_a_source_is_next_to_its_first_reader() {
        let check = |edges, expected: &[usize]| assert_eq!(columns(&Diagram::from_edges(edges)), expected, "{edges}");
        check("", &[]);
        check("a>b b>c", &[0, 1, 2]);
        check("a>b a>c b>d c>d", &[0, 1, 1, 2]);
        check("a>b a>c b>c", &[0, 1, 2]);
        check("a>c b>d c>d", &[0, 1, 1, 2]);
    }

    #[test]
    fn a_chain_is_straight_and_a_fork_is_centred() {
        let check = |edges, expected: &[f64]| {
            let positions: Vec<_> = layout(edges).vertices.iter().map(|vertex| vertex.y).collect();
            assert_eq!(positions, expected, "{edges}");
        };
        check("", &[]);
        check("a>b b>c", &[21.0, 21.0, 21.0]);
        check("a>b a>c", &[47.0, 21.0, 73.0]);
        check("a>b a>c b>d c>d", &[47.0, 21.0, 73.0, 47.0]);
        // In the order of their ids, these two edges would cross.
        check("b>c a>d", &[21.0, 73.0, 73.0, 21.0]);
    }

    #[test]
    fn long_edges_from_one_node_share_their_waypoints() {
        let Layout { vertices, routes } = layout("a>b a>c b>c a>d c>d");
        assert_eq!(routes, [vec![0, 1], vec![0, 4, 2], vec![1, 2], vec![0, 4, 5, 3], vec![2, 3]]);
        let waypoints: Vec<_> = vertices[4..].iter().map(|vertex| (vertex.column, vertex.height)).collect();
        assert_eq!(waypoints, [(1, 0.0), (2, 0.0)]);
    }

    #[test]
    fn nothing_in_a_column_overlaps() {
        let vertices = layout("a>d b>d c>d a>e c>e b>f a>g d>g e>g b>h f>h g>h").vertices;
        for (index, one) in vertices.iter().enumerate() {
            for other in vertices[..index].iter().filter(|other| other.column == one.column) {
                let space = (one.y - other.y).abs() - (one.height + other.height) / 2.0;
                assert!(space > GAP - 1e-9, "{space} in column {}", one.column);
            }
        }
    }
}
