"use strict";
// Users' text enters the page as text nodes only, and drawings as images.

const DATA = JSON.parse(document.getElementById("data").textContent);
const PAGE_ROWS = 20;
const ELEMENT_COLOURS = {
  7: "#2f54eb", 8: "#e0301e", 9: "#13a8a8", 15: "#e67700", 16: "#d4b106", 17: "#2f9e44",
  35: "#8c3b1a", 53: "#862e9c",
};
const FACE_ON = [[1, 0, 0], [0, 1, 0], [0, 0, 1]];

function make(tag, attributes = {}, ...children) {
  const node = ["svg", "path", "circle"].includes(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.filter((child) => child !== null));
  return node;
}

async function unpackDrawings() {
  const text = atob(DATA.drawings);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const stream = new Response(bytes).body.pipeThrough(new DecompressionStream("gzip"));
  return new Response(stream).json();
}
const DRAWINGS = unpackDrawings();

function drawing({ conformer, marked }) {
  const place = marked ?? conformer.drawing;
  if (place === null) return null;
  const image = make("img", { alt: conformer.smiles ?? conformer.id });
  DRAWINGS.then((all) => {
    image.src = "data:image/svg+xml," + encodeURIComponent(all[place]);
  });
  return image;
}

// The terminal geometry in the run's colour over the reference in grey, seen through `view`.
function overlay(row, view = FACE_ON) {
  const { numbers, bonds, over, under } = row.overlay;
  const project = (points) =>
    points.map((p) => view.map((axis) => axis[0] * p[0] + axis[1] * p[1] + axis[2] * p[2]));
  const reach = (axis) => 50 + Math.max(...[...under, ...over].map((p) => Math.abs(p[axis])));
  const farthest = 3 * Math.max(100, ...under.map((p) => Math.hypot(...p)));
  const half = Math.min(farthest, Math.max(reach(0), reach(1) / 0.6));
  const svg = make("svg", {
    viewBox: [-half, -0.6 * half, 2 * half, 1.2 * half].join(" "),
    "stroke-linecap": "round",
  });
  const layers = [[project(under), "#c3c9d2", 26], [project(over), row.run.colour, 12]];
  for (const [points, colour, width] of layers) {
    for (const hydrogen of [true, false]) {
      const d = bonds
        .filter((bond) => bond.some((atom) => numbers[atom] === 1) === hydrogen)
        .map(([i, j]) => `M${points[i][0]} ${-points[i][1]}L${points[j][0]} ${-points[j][1]}`);
      svg.append(make("path", {
        d: d.join(""), stroke: colour, "stroke-width": hydrogen ? 0.4 * width : width,
      }));
    }
  }
  layers[1][0].forEach(([x, y], atom) => {
    if (numbers[atom] === 1 || numbers[atom] === 6) return;
    const fill = ELEMENT_COLOURS[numbers[atom]] ?? "#667085";
    svg.append(make("circle", { cx: x, cy: -y, r: 18, fill, stroke: "#fff", "stroke-width": 4 }));
  });
  return svg;
}

function enlarge(row) {
  const dialog = document.querySelector("dialog");
  const stage = dialog.querySelector(".stage");
  let view = FACE_ON;
  const mix = (a, b, angle) => a.map((value, i) => value * Math.cos(angle) + b[i] * Math.sin(angle));
  const turn = (right, down) => {
    const [x, y, z] = view;
    const depth = mix(z, x, -right);
    view = [mix(x, z, right), mix(y, depth, -down), mix(depth, y, down)];
    stage.replaceChildren(overlay(row, view));
  };
  stage.onpointerdown = (event) => stage.setPointerCapture(event.pointerId);
  stage.onpointermove = (event) => {
    if (event.buttons) turn(event.movementX / 120, event.movementY / 120);
  };
  dialog.onkeydown = (event) => {
    const keys = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
    if (!keys[event.key]) return;
    event.preventDefault();
    turn(...keys[event.key].map((step) => 0.15 * step));
  };
  dialog.querySelector("h3").textContent = `${row.conformer.id}, ${row.run.label}`;
  dialog.querySelector(".hint").textContent =
    `The terminal geometry in colour, over the ${row.overlay.underName} in grey. ` +
    "Drag or use the arrow keys to turn it.";
  turn(0, 0);
  dialog.showModal();
}

function overlayButton(row) {
  if (!row.overlay) return null;
  const button = make("button", { "aria-label": "Enlarge the geometries" }, overlay(row));
  button.onclick = () => enlarge(row);
  return button;
}

function figureColumn([name, unit, places], place) {
  const text = (value) => Math.abs(value) < 1e5 ? value.toFixed(places) : value.toExponential(1);
  return {
    name, unit, kind: "figure",
    key: (row) => row.figures[place],
    cell: ({ figures }) => [figures[place] === null ? "–" : text(figures[place])],
  };
}

function columnsOf(group) {
  return [
    { name: "molecule", cell: (row) => [drawing(row)] },
    {
      name: "conformer",
      key: (row) => row.conformer.id,
      cell: (row) => [row.conformer.id, make("small", {}, row.conformer.smiles)],
    },
    {
      name: "calculator",
      key: (row) => row.run.label,
      cell: (row) => [make("span", { class: "dot", style: `--run: ${row.run.colour}` }), row.run.label],
    },
    {
      name: "result",
      key: (row) => row.rank,
      cell: (row) => [
        make("span", { class: `badge ${row.status}` }, row.status), make("small", {}, row.remarks),
      ],
    },
    ...group.figures.map(figureColumn),
    { name: "geometry", cell: (row) => [overlayButton(row)] },
  ];
}

function rowsOf(group) {
  const conformers = group.conformers.map(([id, smiles, drawing]) => ({ id, smiles, drawing }));
  return group.rows.map(
    ([run, conformer, status, remarks, overlay, marked, ...figures], rank) => ({
      run: group.runs[run], conformer: conformers[conformer], status: DATA.statuses[status],
      remarks, overlay, marked, figures, rank,
    }),
  );
}

// Rows with no value come last, in either direction.
function ordering(key, direction) {
  const words = new Intl.Collator("en", { numeric: true });
  return (first, second) => {
    const [a, b] = [key(first), key(second)];
    if (a === null || b === null) return (a === null) - (b === null);
    return direction * (typeof a === "string" ? words.compare(a, b) : a - b);
  };
}

function conformerTable(card, group) {
  const control = (name) => card.querySelector(`[name=${name}]`);
  const rows = rowsOf(group);
  const columns = columnsOf(group);
  let sorted = columns.find((column) => column.name === "result");
  let direction = 1;
  let shown = rows;
  let first = 0;

  function draw(from) {
    first = from;
    const page = shown.slice(first, first + PAGE_ROWS);
    card.querySelector("tbody").replaceChildren(...page.map((row) => make("tr", {},
      ...columns.map((column) => make("td", { class: column.kind ?? "words" }, ...column.cell(row))),
    )));
    card.querySelector(".count").textContent = page.length
      ? `${first + 1} to ${first + page.length} of ${shown.length.toLocaleString("en")}`
      : "No match";
    control("previous").disabled = first === 0;
    control("next").disabled = first + PAGE_ROWS >= shown.length;
  }

  function select() {
    const [run, status] = [group.runs[control("run").value], control("status").value];
    const search = control("search").value.trim().toLowerCase();
    const found = (row) => [row.conformer.id, row.conformer.smiles, row.remarks]
      .some((text) => text?.toLowerCase().includes(search));
    shown = rows
      .filter((row) => (!run || row.run === run) && (!status || row.status === status) && found(row))
      .sort(ordering(sorted.key, direction));
    for (const column of columns) column.heading.removeAttribute("aria-sort");
    sorted.heading.setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
    draw(0);
  }

  for (const column of columns) {
    const name = column.key ? make("button", {}, column.name) : column.name;
    column.heading = make("th", { scope: "col", class: column.kind ?? "words" },
      name, make("small", {}, column.unit ?? ""));
    if (!column.key) continue;
    name.onclick = () => {
      direction = sorted === column ? -direction : column.kind === "figure" ? -1 : 1;
      sorted = column;
      select();
    };
  }
  card.querySelector("thead").append(make("tr", {}, ...columns.map((column) => column.heading)));
  group.runs.forEach((run, place) => control("run").append(new Option(run.label, place)));
  for (const status of new Set(rows.map((row) => row.status))) {
    control("status").append(new Option(status, status));
  }
  for (const name of ["search", "run", "status"]) control(name).oninput = select;
  control("previous").onclick = () => draw(first - PAGE_ROWS);
  control("next").onclick = () => draw(first + PAGE_ROWS);
  select();
}

document.querySelectorAll(".conformers")
  .forEach((card, place) => conformerTable(card, DATA.groups[place]));
