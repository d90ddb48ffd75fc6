"use strict";
// Users' text enters the page as text nodes only, and drawings as images.

const DATA = JSON.parse(document.getElementById("data").textContent);
const PAGE_ROWS = 20;
const PAGE_PROFILES = 6;
const ELEMENT_COLOURS = {
  7: "#2f54eb", 8: "#e0301e", 9: "#13a8a8", 15: "#e67700", 16: "#d4b106", 17: "#2f9e44",
  35: "#8c3b1a", 53: "#862e9c",
};
const FACE_ON = [[1, 0, 0], [0, 1, 0], [0, 0, 1]];

function make(tag, attributes = {}, ...children) {
  const node = ["svg", "path", "circle", "text", "title"].includes(tag)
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

function drawing(place, alt) {
  if (place === null) return null;
  const image = make("img", { alt });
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
    {
      name: "molecule",
      cell: ({ conformer, marked }) =>
        [drawing(marked ?? conformer.drawing, conformer.smiles ?? conformer.id)],
    },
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
    ...group.rows.some((row) => row[4])
      ? [{ name: "geometry", cell: (row) => [overlayButton(row)] }] : [],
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

// Returns a function that shows the first page of some items, and lets the card's buttons turn it.
function pager(card, target, size, render) {
  const [previous, next] = ["previous", "next"].map((name) => card.querySelector(`[name=${name}]`));
  return function show(items, first = 0) {
    const page = items.slice(first, first + size);
    target.replaceChildren(...page.map(render));
    card.querySelector(".count").textContent = page.length
      ? `${first + 1} to ${first + page.length} of ${items.length.toLocaleString("en")}`
      : "No match";
    previous.disabled = first === 0;
    next.disabled = first + size >= items.length;
    previous.onclick = () => show(items, first - size);
    next.onclick = () => show(items, first + size);
  };
}

function conformerTable(card, group) {
  const control = (name) => card.querySelector(`[name=${name}]`);
  const rows = rowsOf(group);
  const columns = columnsOf(group);
  let sorted = columns.find((column) => column.name === "result");
  let direction = 1;
  const show = pager(card, card.querySelector("tbody"), PAGE_ROWS, (row) => make("tr", {},
    ...columns.map((column) => make("td", { class: column.kind ?? "words" }, ...column.cell(row))),
  ));

  function select() {
    const [run, status] = [group.runs[control("run").value], control("status").value];
    const search = control("search").value.trim().toLowerCase();
    const found = (row) => [row.conformer.id, row.conformer.smiles, row.remarks]
      .some((text) => text?.toLowerCase().includes(search));
    const shown = rows
      .filter((row) => (!run || row.run === run) && (!status || row.status === status) && found(row))
      .sort(ordering(sorted.key, direction));
    for (const column of columns) column.heading.removeAttribute("aria-sort");
    sorted.heading.setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
    show(shown);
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
  select();
}

// Round values from low to high, at most about `most` of them, in one of the given steps.
function ticks(low, high, most, steps) {
  const step = steps.find((each) => (high - low) / each <= most) ?? (high - low) / 2;
  const first = Math.ceil(low / step - 0.02);
  const count = Math.floor(high / step + 0.02) - first + 1;
  return Array.from({ length: count }, (_, n) => Number(((first + n) * step).toPrecision(6)));
}

// The reference and some runs' curves. A curve far beyond the reference is cut off at the frame.
function profilePlot(profile, runs) {
  const [left, right, top, bottom] = [42, 344, 8, 196];
  const { x, reference, labels } = profile;
  const values = [...reference, ...runs.flatMap((run) => run.curve)].filter((y) => y !== null);
  const reach = Math.max(10, 3 * Math.max(...reference));
  const low = Math.max(-reach, Math.min(...values));
  const high = Math.min(reach, Math.max(low + 0.1, ...values));
  const across = (value) => left + (right - left) * (value - x[0]) / (x.at(-1) - x[0] || 1);
  const up = (value) => bottom - 6 - (bottom - top - 12) * (value - low) / (high - low);
  const text = (words, attributes) => make("text", attributes, String(words).replace("-", "−"));
  const svg = make("svg", { viewBox: "0 0 360 230", role: "img", "aria-label": profile.title });
  const decades = [0.01, 0.1, 1, 10, 100].flatMap((ten) => [ten, 2 * ten, 5 * ten]);
  for (const value of ticks(low, high, 6, decades)) {
    svg.append(
      make("path", { d: `M${left} ${up(value)}H${right}`, class: "rule" }),
      text(value, { x: left - 6, y: up(value) + 4, "text-anchor": "end" }),
    );
  }
  for (const value of ticks(x[0], x.at(-1), 6, [1, 2, 5, 10, 15, 30, 60, 90])) {
    svg.append(
      make("path", { d: `M${across(value)} ${top}V${bottom}`, class: "rule" }),
      text(value, { x: across(value), y: bottom + 14, "text-anchor": "middle" }),
    );
  }
  svg.append(
    text(labels[0], { x: (left + right) / 2, y: bottom + 30, "text-anchor": "middle" }),
    text(labels[1], { transform: `translate(10 ${bottom / 2}) rotate(-90)`, "text-anchor": "middle" }),
  );
  const frame = make("svg", { y: top, height: bottom - top, viewBox: `0 ${top} 360 ${bottom - top}` });
  for (const { curve, colour, label } of [{ curve: reference, label: "reference" }, ...runs]) {
    const point = (y, n) => y === null ? "" : `${across(x[n])} ${up(y)}`;
    const d = curve.map((y, n) => y === null ? "" : `${(curve[n - 1] ?? null) === null ? "M" : "L"}${point(y, n)}`);
    const dots = curve.map((y, n) => y === null ? "" : `M${point(y, n)}h0`);
    const line = { stroke: colour ?? "#101828", fill: "none", "stroke-linecap": "round" };
    frame.append(
      make("path", { ...line, d: d.join(""), "stroke-width": colour ? 1.4 : 3 }, make("title", {}, label)),
      make("path", { ...line, d: dots.join(""), "stroke-width": colour ? 3.2 : 5 }),
    );
  }
  svg.append(frame);
  return svg;
}

function profilePanel(profile, runs) {
  const key = runs.filter((run) => run.score !== null).map((run) => make("li", {},
    make("span", { class: "dot", style: `--run: ${run.colour}` }),
    make("span", {}, run.label),
    make("b", {}, run.score.toFixed(2)),
  ));
  return make("div", { class: "panel" },
    make("h4", {}, profile.title, make("small", {}, profile.caption)),
    make("div", {},
      drawing(profile.drawing, profile.caption),
      make("ul", {}, make("li", {}, make("small", {}, `${profile.labels[2]}, ${profile.labels[1]}`)), ...key),
    ),
    profilePlot(profile, runs),
  );
}

function profileCard(card, group) {
  const [search, choice] = ["search", "run"].map((name) => card.querySelector(`[name=${name}]`));
  const show = pager(card, card.querySelector(".panels"), PAGE_PROFILES, (profile) => {
    const runs = group.runs.map((run, n) => ({ ...run, curve: profile.curves[n], score: profile.scores[n] }));
    return profilePanel(profile, choice.value ? [runs[choice.value]] : runs);
  });
  function select() {
    const words = search.value.trim().toLowerCase();
    const found = group.profiles
      .filter(({ title, caption }) => `${title} ${caption}`.toLowerCase().includes(words));
    show(choice.value ? found.sort(ordering((each) => each.scores[choice.value], -1)) : found);
  }
  group.runs.forEach((run, place) => choice.append(new Option(run.label, place)));
  search.oninput = choice.oninput = select;
  select();
}

document.querySelectorAll("section").forEach((section, place) => {
  conformerTable(section.querySelector(".conformers"), DATA.groups[place]);
  const profiles = section.querySelector(".profiles");
  if (profiles) profileCard(profiles, DATA.groups[place]);
});
