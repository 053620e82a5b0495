//! Places a diagram in columns, left to right, with few crossings and straight edges where it can.
//!
//! It is Sugiyama's method. An edge that spans several columns gets a thin waypoint in each, so
//! that it runs between boxes and never behind one.

use crate::inspect::diagram::Diagram;

pub(super) const HEIGHT: f64 = 42.0;
const GAP: f64 = 10.0;
const SWEEPS: usize = 12;

pub(super) struct Layout {
    /// The diagram's nodes, and then the waypoints.
    pub(super) spots: Vec<Spot>,
    /// The spots that each edge passes, its ends included.
    pub(super) routes: Vec<Vec<usize>>,
}

#[derive(Clone, Default)]
pub(super) struct Spot {
    pub(super) column: usize,
    /// Its middle.
    pub(super) y: f64,
    pub(super) height: f64,
    /// Its neighbours to the left, and to the right.
    sides: [Vec<usize>; 2],
}

impl Layout {
    pub(super) fn new(diagram: &Diagram) -> Self {
        let mut spots: Vec<_> =
            columns(diagram).into_iter().map(|column| Spot { column, height: HEIGHT, ..Spot::default() }).collect();
        // The edges that leave one node share their waypoints.
        let (mut routes, mut trunks) = (Vec::new(), vec![Vec::new(); spots.len()]);
        for (from, to) in diagram.edges.iter().map(|edge| edge.ends) {
            let between = spots[to].column - spots[from].column - 1;
            while trunks[from].len() < between {
                spots.push(Spot { column: spots[from].column + trunks[from].len() + 1, ..Spot::default() });
                trunks[from].push(spots.len() - 1);
            }
            let route = [&[from], &trunks[from][..between], &[to]].concat();
            for step in route.windows(2) {
                spots[step[0]].sides[1].push(step[1]);
                spots[step[1]].sides[0].push(step[0]);
            }
            routes.push(route);
        }
        let mut layout = Self { spots, routes };
        layout.arrange();
        layout
    }

    fn arrange(&mut self) {
        let columns = self.spots.iter().map(|spot| spot.column + 1).max().unwrap_or(0);
        for sweep in 0..=SWEEPS {
            let side = sweep % 2;
            for column in (0..columns).map(|at| if side == 0 { at } else { columns - 1 - at }) {
                let wish = |spot: &Spot| match &spot.sides[side][..] {
                    [] => spot.y,
                    others => others.iter().map(|&other| self.spots[other].y).sum::<f64>() / others.len() as f64,
                };
                let members = self.spots.iter().enumerate().filter(|(_, spot)| spot.column == column);
                let mut wishes: Vec<_> = members.map(|(at, spot)| (at, wish(spot))).collect();
                wishes.sort_by(|a, b| a.1.total_cmp(&b.1).then(self.spots[a.0].y.total_cmp(&self.spots[b.0].y)));
                self.stack(&wishes);
            }
        }
        let top = self.spots.iter().map(|spot| spot.y - spot.height / 2.0).fold(f64::MAX, f64::min);
        self.spots.iter_mut().for_each(|spot| spot.y -= top);
    }

    /// Puts spots in this order, as near their wishes as they can be without overlap. Those that
    /// would overlap move as one block, to the mean of their wishes.
    fn stack(&mut self, wishes: &[(usize, f64)]) {
        let (mut offsets, mut blocks, mut bottom) = (Vec::new(), Vec::<(f64, usize)>::new(), 0.0);
        for &(at, wish) in wishes {
            offsets.push(bottom + self.spots[at].height / 2.0);
            let mut block = (wish - bottom - self.spots[at].height / 2.0, 1);
            bottom += self.spots[at].height + GAP;
            while let Some(above) = blocks.pop_if(|above| above.0 / above.1 as f64 > block.0 / block.1 as f64) {
                block = (above.0 + block.0, above.1 + block.1);
            }
            blocks.push(block);
        }
        let shifts = blocks.into_iter().flat_map(|(sum, count)| std::iter::repeat_n(sum / count as f64, count));
        for ((&(at, _), offset), shift) in wishes.iter().zip(offsets).zip(shifts) {
            self.spots[at].y = offset + shift;
        }
    }
}

/// Each node is right of all that it needs, and a source just left of its first reader.
fn columns(diagram: &Diagram) -> Vec<usize> {
    let ends = || diagram.edges.iter().map(|edge| edge.ends);
    let mut columns = vec![0; diagram.nodes.len()];
    ends().for_each(|(from, to)| columns[to] = columns[to].max(columns[from] + 1));
    for at in (0..columns.len()).filter(|&at| ends().all(|(_, to)| to != at)) {
        columns[at] = ends().filter(|(from, _)| *from == at).map(|(_, to)| columns[to] - 1).min().unwrap_or(0);
    }
    columns
}
