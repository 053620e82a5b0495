//! The page's pictures: the graph, and small charts of a series.

use std::fmt::Write;

use maud::{Markup, html};

use super::layout::{HEIGHT, Layout};
use crate::inspect::diagram::Diagram;

const MARGIN: f64 = 12.0;
const GUTTER: f64 = 56.0;
/// The most that a character of a label can take, in a font of fixed width.
const LETTER: f64 = 7.6;
const LONGEST_LABEL: usize = 34;

/// What a node shows besides its id.
pub(super) struct Badge {
    pub(super) status: String,
    pub(super) caption: String,
}

pub(super) fn graph(diagram: &Diagram, badges: &[Badge]) -> Markup {
    let Layout { spots, routes } = Layout::new(diagram);
    let mut widths = vec![120.0_f64; spots.iter().map(|spot| spot.column + 1).max().unwrap_or(0)];
    for ((node, badge), spot) in diagram.nodes.iter().zip(badges).zip(&spots) {
        let letters = node.id.len().max(badge.caption.chars().count() * 7 / 8).min(LONGEST_LABEL);
        widths[spot.column] = widths[spot.column].max(letters as f64 * LETTER + 28.0).round();
    }
    let left = |column: usize| MARGIN + widths[..column].iter().map(|width| width + GUTTER).sum::<f64>();
    let middle = |at: usize| (MARGIN + spots[at].y).round();
    let path = |route: &[usize]| {
        let mut path = String::new();
        for (from, to) in route.windows(2).map(|step| (step[0], step[1])) {
            let (end, y0, y1) = (left(spots[to].column), middle(from), middle(to));
            let (start, bend, verb) = (end - GUTTER, end - GUTTER / 2.0, if path.is_empty() { 'M' } else { 'L' });
            let _ = write!(path, "{verb}{start} {y0}C{bend} {y0} {bend} {y1} {end} {y1}");
        }
        path
    };
    let width = left(widths.len()) - GUTTER + MARGIN;
    let height = spots.iter().map(|spot| spot.y + spot.height / 2.0).fold(0.0, f64::max).round() + 2.0 * MARGIN;
    html! {
        svg #graph role="img" aria-label="The pipeline's graph" viewBox=(format!("0 0 {width} {height}")) width=(width) height=(height) {
            marker #arrow viewBox="0 0 6 6" refX="6" refY="3" markerWidth="5" markerHeight="5" { path d="M0 0L6 3L0 6z" {} }
            @for (edge, route) in diagram.edges.iter().zip(&routes) {
                path .edge.(edge.kind) data-from=(edge.from) data-to=(edge.to) d=(path(route)) {}
            }
            @for (at, (node, badge)) in diagram.nodes.iter().zip(badges).enumerate() {
                @let (x, y) = (left(spots[at].column), middle(at) - HEIGHT / 2.0);
                a .node.(badge.status) data-id=(node.id) href=(format!("#{}", node.id)) {
                    title { (node.id) ": " (badge.status) }
                    rect x=(x) y=(y) width=(widths[spots[at].column]) height=(HEIGHT) rx="6" {}
                    text .id x=(x + 12.0) y=(y + 18.0) { (cut(&node.id, LONGEST_LABEL)) }
                    text .caption x=(x + 12.0) y=(y + 33.0) { (cut(&badge.caption, LONGEST_LABEL * 8 / 7)) }
                }
            }
        }
    }
}

fn cut(text: &str, most: usize) -> String {
    if text.chars().count() > most { text.chars().take(most - 1).chain(['…']).collect() } else { text.into() }
}

/// One bar of a chart, with its colour and its tooltip.
pub(super) struct Bar {
    pub(super) value: f64,
    pub(super) status: String,
    pub(super) title: String,
}

/// The newest is on the right. Even a zero shows, as a stub.
pub(super) fn bars(bars: impl Iterator<Item = Bar>) -> Markup {
    const STEP: usize = 5;
    const TALLEST: f64 = 20.0;
    let bars: Vec<_> = bars.collect();
    let greatest = bars.iter().map(|bar| bar.value).fold(f64::MIN_POSITIVE, f64::max);
    html! {
        svg .bars width=(bars.len() * STEP) height=(TALLEST) {
            @for (at, bar) in bars.iter().enumerate() {
                @let height = (bar.value / greatest * TALLEST).round().max(2.0);
                rect .(bar.status) x=(at * STEP) y=(TALLEST - height) width=(STEP - 1) height=(height) { title { (bar.title) } }
            }
        }
    }
}
