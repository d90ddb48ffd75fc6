"use strict";
// Users' text enters the page as text nodes only, and drawings as images.

const DATA = JSON.parse(document.getElementById("data").textContent);
const PAGE_CONFORMERS = 20;
const PAGE_PROFILES = 6;
const ELEMENT_COLOURS = {
  N: "#2f54eb", O: "#e0301e", F: "#13a8a8", P: "#e67700", S: "#d4b106", Cl: "#2f9e44",
  Br: "#8c3b1a", I: "#862e9c",
};
const BLAME_COLOUR = "#d1101f";
const FACE_ON = [[1, 0, 0], [0, 1, 0], [0, 0, 1]];

function make(tag, attributes = {}, ...children) {
  const node = ["svg", "path", "circle", "rect", "text", "title"].includes(tag)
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

const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];

// The flat face of the molecule, tilted as little as lays the bond to blame in the screen's plane.
function firstView({ over, blame }) {
  if (!blame) return FACE_ON;
  const across = (axis, fixed) => {
    const rest = axis.map((value, i) => value - fixed[i] * dot(axis, fixed) / dot(fixed, fixed));
    return rest.map((value) => value / Math.hypot(...rest));
  };
  const [a, b] = blame.atoms.map((atom) => over[atom]);
  const z = across(FACE_ON[2], a.map((value, i) => value - b[i]));
  const x = across(FACE_ON[0], z);
  const y = [0, 1, 2].map((i) => z[(i + 1) % 3] * x[(i + 2) % 3] - z[(i + 2) % 3] * x[(i + 1) % 3]);
  return y.some(Number.isNaN) ? FACE_ON : [x, y, z];
}

// The terminal geometry in the run's colour over the reference in grey, seen through `view`.
// The enlarged picture, which has a width in pixels, also has labels.
function overlay(row, view = firstView(row.overlay), pixels = null) {
  const { symbols, bonds, over, under, blame } = row.overlay;
  const project = (points, axes = view) => points.map((p) => axes.map((axis) => dot(axis, p)));
  const unturned = project([...under, ...over], firstView(row.overlay));
  const reach = (axis) => (pixels ? 110 : 50) + Math.max(...unturned.map((p) => Math.abs(p[axis])));
  const farthest = 3 * Math.max(100, ...under.map((p) => Math.hypot(...p)));
  const half = Math.min(farthest, Math.max(reach(0), reach(1) / 0.6));
  const svg = make("svg", { viewBox: [-half, -0.6 * half, 2 * half, 1.2 * half].join(" ") });
  const placed = project(over);
  const line = (points, [i, j]) => `M${points[i][0]} ${-points[i][1]}L${points[j][0]} ${-points[j][1]}`;
  const layers = [[project(under), "#c3c9d2", 26], [placed, row.run.colour, 12]];
  for (const [points, colour, width] of layers) {
    for (const hydrogen of [true, false]) {
      const d = bonds
        .filter((bond) => bond.some((atom) => symbols[atom] === "H") === hydrogen)
        .map((bond) => line(points, bond));
      svg.append(make("path", {
        d: d.join(""), stroke: colour, "stroke-width": hydrogen ? 0.4 * width : width,
      }));
    }
  }
  if (blame) {
    const mark = { d: line(placed, blame.atoms), stroke: BLAME_COLOUR };
    svg.append(
      make("path", { ...mark, "stroke-width": 70, opacity: 0.22 }),
      make("path", { ...mark, "stroke-width": 20 }),
    );
  }
  placed.forEach(([x, y], atom) => {
    if (["H", "C"].includes(symbols[atom])) return;
    const fill = ELEMENT_COLOURS[symbols[atom]] ?? "#667085";
    svg.append(make("circle", { cx: x, cy: -y, r: 18, fill, stroke: "#fff", "stroke-width": 4 }));
  });
  if (pixels) svg.append(...overlayLabels(row.overlay, placed, half, 2 * half / pixels));
  return svg;
}

// Each atom's name, and the two lengths of the bond to blame on the side that has more room.
function overlayLabels({ symbols, blame }, placed, half, pixel) {
  const label = (words, x, y, size, fill, weight = 400) => make("text", {
    x, y: -y, fill, "font-size": size * pixel, "font-weight": weight, "stroke-width": 3 * pixel,
  }, words);
  const labels = placed.map(([x, y], atom) => {
    const [size, fill] = symbols[atom] === "H" ? [10, "#667085"] : [13, "#1a2230"];
    return label(symbols[atom] + (atom + 1), x, y + (size > 10 ? 18 + 5 * pixel : 0), size, fill);
  });
  if (!blame) return labels;
  const [a, b] = blame.atoms.map((atom) => placed[atom]);
  const within = (value, limit) => Math.max(-limit, Math.min(limit, value));
  const middle = [(a[0] + b[0]) / 2, (a[1] + b[1]) / 2];
  const room = ([x, y]) => Math.min(...placed.map((p) => Math.hypot((p[0] - x) / 2, p[1] - y)));
  const [x, y] = Array.from({ length: 12 }, (_, n) => [
    within(middle[0] + 160 * pixel * Math.cos(n * Math.PI / 6), half - 95 * pixel),
    within(middle[1] + 80 * pixel * Math.sin(n * Math.PI / 6), 0.6 * half - 20 * pixel),
  ]).reduce((best, spot) => room(spot) > room(best) ? spot : best);
  const pointer = `M${middle[0]} ${-middle[1]}L${x} ${-y}`;
  const width = (70 + 7.5 * blame.source.length) * pixel;
  return [
    make("path", { d: pointer, stroke: BLAME_COLOUR, "stroke-width": pixel }),
    make("rect", { x: x - width / 2, y: -y - 21 * pixel, width, height: 40 * pixel, fill: "#fff", opacity: 0.9 }),
    ...labels,
    label(`${blame.length.toFixed(2)} Å`, x, y + 9 * pixel, 18, BLAME_COLOUR, 700),
    label(`${blame.source} ${blame.expected.toFixed(2)} Å`, x, y - 9 * pixel, 13, "#475467", 600),
  ];
}

function blameInWords({ overlay }) {
  if (!overlay?.blame) return "";
  const { atoms, length, expected, source } = overlay.blame;
  const name = atoms.map((atom) => overlay.symbols[atom] + (atom + 1)).join("–");
  return `${name} ${length.toFixed(2)} Å, ${source} ${expected.toFixed(2)} Å`;
}

function enlarge(row) {
  const dialog = document.querySelector("dialog");
  const stage = dialog.querySelector(".stage");
  let view = firstView(row.overlay);
  const mix = (a, b, angle) => a.map((value, i) => value * Math.cos(angle) + b[i] * Math.sin(angle));
  const turn = (right, down) => {
    const [x, y, z] = view;
    const depth = mix(z, x, -right);
    view = [mix(x, z, right), mix(y, depth, -down), mix(depth, y, down)];
    stage.replaceChildren(overlay(row, view, Math.min(stage.clientWidth, 0.7 * innerHeight / 0.6)));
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
    "Atoms are counted from 1. Drag or use the arrow keys to turn the molecule.";
  dialog.querySelector(".blame").textContent =
    row.overlay.blame ? `The bond to blame: ${blameInWords(row)}.` : "";
  dialog.showModal();
  turn(0, 0);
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
    { name: "conformer", key: (row) => row.conformer.id },
    {
      name: "calculator", kind: "run",
      cell: (row) => [make("span", { class: "dot", style: `--run: ${row.run.colour}` }), row.run.label],
    },
    {
      name: "result",
      key: (row) => row.rank,
      cell: (row) => [
        make("span", { class: `badge ${row.status}` }, row.status),
        make("small", {}, row.remarks),
        make("small", { class: "blame" }, blameInWords(row)),
      ],
    },
    ...group.figures.map(figureColumn),
    ...group.rows.some((row) => row[4])
      ? [{ name: "geometry", cell: (row) => [overlayButton(row)] }] : [],
  ];
}

// A row is one conformer in one run.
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

// One conformer, drawn once, with a line for each run. The drawing has one run's marks at a time.
function conformerBlock(rows, columns, runs) {
  const { id, smiles, drawing: unmarked } = rows[0].conformer;
  const heading = make("th", { scope: "rowgroup", rowspan: rows.length, class: "words" });
  const draw = (row) => heading.replaceChildren(id, make("div", {},
    drawing(row?.marked ?? unmarked, smiles ?? id),
    make("small", {}, row && row.marked !== null ? `marked for ${row.run.label}` : "\u00a0"),
    make("small", {}, smiles),
  ));
  draw(rows.find((row) => row.marked !== null));
  const hasMarks = rows.some((row) => row.marked !== null);
  const lines = runs.flatMap((run) => rows.filter((row) => row.run === run)).map((row) => {
    const cells = columns.filter((column) => column.cell)
      .map((column) => make("td", { class: column.kind ?? "words" }, ...column.cell(row)));
    for (const cell of hasMarks ? cells : []) {
      for (const event of ["pointerenter", "focusin"]) cell.addEventListener(event, () => draw(row));
    }
    return make("tr", {}, ...cells);
  });
  lines[0].prepend(heading);
  return make("tbody", {}, ...lines);
}

// Returns a function that shows the first page of some items, and lets the card's buttons turn it.
function pager(card, target, size, render) {
  const kept = [...target.children];
  const [previous, next] = ["previous", "next"].map((name) => card.querySelector(`[name=${name}]`));
  return function show(items, first = 0) {
    const page = items.slice(first, first + size);
    target.replaceChildren(...kept, ...page.map(render));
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
  const show = pager(card, card.querySelector("table"), PAGE_CONFORMERS,
    (own) => conformerBlock(own, columns, group.runs));
  card.querySelector(".marks").hidden = rows.every((row) => row.marked === null);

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
    const byConformer = new Map(shown.map((row) => [row.conformer, []]));
    for (const row of shown) byConformer.get(row.conformer).push(row);
    show([...byConformer.values()]);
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
