// The page can be read without this. It adds the filter, the tracing of a node, and the fit.
const graph = document.getElementById("graph");
const nodes = [...graph.querySelectorAll(".node")];
const edges = [...graph.querySelectorAll(".edge")];
const sections = [...document.querySelectorAll("details")];
const filter = document.getElementById("filter");

function reach(id, near, far) {
  const found = new Set([id]);
  for (const known of found) {
    edges.filter((edge) => edge.dataset[near] === known).forEach((edge) => found.add(edge.dataset[far]));
  }
  return found;
}

function light(ids) {
  nodes.forEach((node) => node.classList.toggle("dim", !ids.has(node.dataset.id)));
  edges.forEach((edge) => edge.classList.toggle("dim", !ids.has(edge.dataset.from) || !ids.has(edge.dataset.to)));
}

function applyFilter() {
  const words = filter.value.toLowerCase().split(/\s+/);
  sections.forEach((section) => (section.hidden = !words.every((word) => section.dataset.words.includes(word))));
  light(new Set(sections.filter((section) => !section.hidden).map((section) => section.id)));
}

function openTarget() {
  const section = sections.find((section) => `#${section.id}` === location.hash);
  if (section) {
    section.hidden = false;
    section.open = true;
    section.scrollIntoView();
  }
}

for (const node of nodes) {
  const { id } = node.dataset;
  node.addEventListener("mouseenter", () => light(new Set([...reach(id, "from", "to"), ...reach(id, "to", "from")])));
  node.addEventListener("mouseleave", applyFilter);
}
filter.addEventListener("input", applyFilter);
addEventListener("hashchange", openTarget);

// A wide graph shrinks only as far as its labels can be read, and then scrolls.
graph.style.minWidth = `${0.72 * graph.viewBox.baseVal.width}px`;
const fit = document.getElementById("fit");
const canvas = graph.parentElement;
fit.hidden = canvas.scrollWidth <= canvas.clientWidth && canvas.scrollHeight <= canvas.clientHeight;
fit.addEventListener("click", () => (fit.textContent = graph.classList.toggle("fit") ? "Actual size" : "Fit to page"));

// A large graph opens at its first failure, or else at its first node.
const first = (nodes.find((node) => node.classList.contains("failed")) ?? nodes[0]).getBoundingClientRect();
const frame = canvas.getBoundingClientRect();
canvas.scrollTo(first.x - frame.x - frame.width / 2, first.y - frame.y - frame.height / 2);
openTarget();
