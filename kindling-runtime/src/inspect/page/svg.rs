//! The page's pictures: the graph, and small charts of a series.

use std::fmt::Write;

use maud::{Markup, html};

use super::layout::{Layout, NODE_HEIGHT};
use crate::inspect::diagram::Diagram;

const MARGIN: f64 = 12.0;
const GUTTER: f64 = 56.0;
/// The greatest width of one character of a label, in a monospaced font.
const CHARACTER_WIDTH: f64 = 7.6;
const LONGEST_LABEL: usize = 34;

/// The status and the caption that a node shows besides its id.
pub(super) struct Badge {
    pub(super) status: String,
    pub(super) caption: String,
}

pub(super) fn graph(diagram: &Diagram, badges: &[Badge]) -> Markup {
    let Layout { vertices, routes } = Layout::new(diagram);
    let mut widths = vec![120.0_f64; vertices.iter().map(|vertex| vertex.column + 1).max().unwrap_or(0)];
    for ((node, badge), vertex) in diagram.nodes.iter().zip(badges).zip(&vertices) {
        let characters = node.id.len().max(badge.caption.chars().count() * 7 / 8).min(LONGEST_LABEL);
        widths[vertex.column] = widths[vertex.column].max(characters as f64 * CHARACTER_WIDTH + 28.0).round();
    }
    let left = |column: usize| MARGIN + widths[..column].iter().map(|width| width + GUTTER).sum::<f64>();
    let middle = |index: usize| (MARGIN + vertices[index].y).round();
    let path = |route: &[usize]| {
        let mut path = String::new();
        for (from, to) in route.windows(2).map(|step| (step[0], step[1])) {
            let end = left(vertices[to].column);
            let y0 = middle(from);
            let y1 = middle(to);
            let start = end - GUTTER;
            let bend = end - GUTTER / 2.0;
            let command = if path.is_empty() { 'M' } else { 'L' };
            let _ = write!(path, "{command}{start} {y0}C{bend} {y0} {bend} {y1} {end} {y1}");
        }
        path
    };
    let width = left(widths.len()) - GUTTER + MARGIN;
    let height =
        vertices.iter().map(|vertex| vertex.y + vertex.height / 2.0).fold(0.0, f64::max).round() + 2.0 * MARGIN;
    html! {
        svg #graph role="img" aria-label="The pipeline's graph" viewBox=(format!("0 0 {width} {height}")) width=(width) height=(height) {
            marker #arrow viewBox="0 0 6 6" refX="6" refY="3" markerWidth="5" markerHeight="5" { path d="M0 0L6 3L0 6z" {} }
            @for (edge, route) in diagram.edges.iter().zip(&routes) {
                path .edge.(edge.kind.name()) data-from=(edge.from) data-to=(edge.to) d=(path(route)) {}
            }
            @for (index, (node, badge)) in diagram.nodes.iter().zip(badges).enumerate() {
                @let x = left(vertices[index].column);
                @let y = middle(index) - NODE_HEIGHT / 2.0;
                a .node.(badge.status) data-id=(node.id) href=(format!("#{}", node.id)) {
                    title { (node.id) ": " (badge.status) }
                    rect x=(x) y=(y) width=(widths[vertices[index].column]) height=(NODE_HEIGHT) rx="6" {}
                    text .id x=(x + 12.0) y=(y + 18.0) { (truncate(&node.id, LONGEST_LABEL)) }
                    text .caption x=(x + 12.0) y=(y + 33.0) { (truncate(&badge.caption, LONGEST_LABEL * 8 / 7)) }
                }
            }
        }
    }
}

fn truncate(text: &str, max_characters: usize) -> String {
    if text.chars().count() > max_characters {
        text.chars().take(max_characters - 1).chain(['…']).collect()
    } else {
        text.into()
    }
}

/// One bar of a chart, with its colour and its tooltip.
pub(super) struct Bar {
    pub(super) value: f64,
    pub(super) status: String,
    pub(super) title: String,
}

/// Draws a small bar chart with the newest value on the right. A zero still gets a short bar.
pub(super) fn bars(bars: impl Iterator<Item = Bar>) -> Markup {
    const STEP: usize = 5;
    const TALLEST: f64 = 20.0;
    let bars: Vec<_> = bars.collect();
    let greatest = bars.iter().map(|bar| bar.value).fold(f64::MIN_POSITIVE, f64::max);
    html! {
        svg .bars width=(bars.len() * STEP) height=(TALLEST) {
            @for (index, bar) in bars.iter().enumerate() {
                @let height = (bar.value / greatest * TALLEST).round().max(2.0);
                rect .(bar.status) x=(index * STEP) y=(TALLEST - height) width=(STEP - 1) height=(height) { title { (bar.title) } }
            }
        }
    }
}
