// Draws the picture that the server describes (labctl/views/picture.py) with plotly.
"use strict";

const byId = (id) => document.getElementById(id);
// plotly reads tags in its labels.
const asText = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const STYLES = {
  line: { mode: "lines", line: { width: 1.5 } },
  grid: { mode: "lines", line: { width: 0.8 }, hoverinfo: "skip" },
  envelope: { mode: "lines", line: { width: 1 } },
  mark: { mode: "lines", line: { width: 1.2, dash: "dash" } },
  limit: { mode: "lines+markers", line: { width: 2.5, dash: "dash" }, marker: { symbol: "cross-thin-open", size: 10 } },
  points: { mode: "markers", marker: { size: 6 } },
  broad: { mode: "lines", line: { width: 5 }, opacity: 0.35 },
  flagged: { mode: "markers", marker: { symbol: "x-thin-open", size: 8 } },
  bound: { mode: "markers", marker: { symbol: "triangle-up-open", size: 10 } },
  extrapolated: { mode: "markers", marker: { symbol: "circle-open", size: 11 } },
};

// One closed outline for each stretch without a gap.
function band({ x, band: [low, high], colour }) {
  const outline = { x: [], y: [] };
  let stretch = [];
  for (let n = 0; n <= x.length; n++) {
    if (x[n] != null && low[n] != null && high[n] != null) {
      stretch.push(n);
    } else if (stretch.length) {
      const back = [...stretch].reverse();
      outline.x.push(...stretch.map((i) => x[i]), ...back.map((i) => x[i]), null);
      outline.y.push(...stretch.map((i) => low[i]), ...back.map((i) => high[i]), null);
      stretch = [];
    }
  }
  return { ...outline, mode: "none", fill: "toself", fillcolor: `${colour}33`, hoverinfo: "skip" };
}

function tracesOf(trace) {
  const { x, y, colour: color } = trace;
  const style = STYLES[trace.style];
  const name = asText([trace.group, trace.label].filter(Boolean).join(", "));
  const drawn = { ...style, x, y, name, line: { ...style.line, color }, marker: { ...style.marker, color } };
  drawn.hoverinfo ??= name ? "x+y+name" : "x+y";
  if (!trace.band) return [drawn];
  if (trace.style !== "points") return [band(trace), drawn];
  const [arrayminus, array] = trace.band.map((edge) => edge.map((value, n) => Math.abs(value - y[n])));
  return [{ ...drawn, error_y: { array, arrayminus, color, thickness: 1 } }];
}

function axisOf(axis, hidden) {
  const made = { title: { text: asText(axis.title), standoff: 6 }, visible: !hidden, automargin: true, zeroline: false };
  Object.assign(made, { showline: true, mirror: true, linecolor: "#7a838c", gridcolor: "#e3e6ea", ticks: "outside" });
  Object.assign(made, { type: axis.log ? "log" : "linear", exponentformat: axis.log ? "SI" : "e" });
  if (axis.span) made.range = axis.log ? axis.span.map(Math.log10) : axis.span;
  if (axis.log && axis.span[1] > 30 * axis.span[0]) made.nticks = Math.min(Math.ceil(made.range[1] - made.range[0]), 7);
  const width = axis.span ? axis.span[1] - axis.span[0] : 0;
  if (axis.unit === "deg" && width > 300 && width < 900) made.dtick = 90;
  if (axis.labels.length) Object.assign(made, { tickvals: [...axis.labels.keys()], ticktext: axis.labels.map(asText) });
  return made;
}

function drawPanel(place, panel, picture, query) {
  const traces = panel.traces.flatMap(tracesOf);
  if (panel.map) {
    const { x, y, z, scale } = panel.map;
    const colorbar = { title: { text: asText(scale.title), side: "right" }, thickness: 10 };
    traces.unshift({ type: "heatmap", x, y, z, colorscale: "Viridis", colorbar, hoverinfo: "x+y+z" });
  }
  const onPaper = { xref: "paper", yref: "paper", showarrow: false };
  const annotations = [{ ...onPaper, x: 0.5, y: 1, yanchor: "bottom", text: asText(panel.title), font: { size: 14 } }];
  if (panel.empty) annotations.push({ ...onPaper, x: 0.5, y: 0.5, text: "zero or no value" });
  for (const r of panel.smith ? [0.2, 0.5, 1, 2, 5] : []) {
    const where = { x: (r - 1) / (r + 1), y: 0, xanchor: "right", yanchor: "bottom", showarrow: false, borderpad: 0 };
    annotations.push({ ...where, text: `${r}`, font: { size: 9, color: "#7a838c" } });
  }
  if (picture.simulated) {
    const corner = { x: 1, y: 0, yanchor: "bottom", yshift: panel.smith ? 0 : -46 };
    annotations.push({ ...onPaper, ...corner, text: "SIMULATED", font: { size: 7, color: "#b45309" } });
  }
  const layout = {
    xaxis: axisOf(panel.x, panel.smith),
    yaxis: { ...axisOf(panel.y, panel.smith), showticklabels: !panel.empty, ...(panel.smith && { scaleanchor: "x" }) },
    margin: panel.smith ? { l: 8, r: 8, t: 28, b: 8 } : { l: 58, r: 10, t: 28, b: 44 },
    font: { family: "system-ui, sans-serif", size: 12, color: "#1d242b" },
    hoverlabel: { namelength: -1 },
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom", // a finger must still scroll the page
    showlegend: false,
    uirevision: `${query} ${panel.x.title} ${panel.y.title}`, // a zoom outlasts new points
    annotations,
  };
  return Plotly.react(place, traces, layout, { responsive: true, displayModeBar: false, showTips: false });
}

function chooser(name, all, values) {
  const options = [element("option", { value: "" }, all), ...values.map((value) => element("option", { value }, value))];
  return element("select", { name, ariaLabel: all }, ...options);
}

function showControls(picture, query) {
  const choices = JSON.stringify([picture.titles, picture.axes]);
  if (picture !== NOTHING && byId("narrow").dataset.choices !== choices && !byId("narrow").contains(document.activeElement)) {
    byId("narrow").dataset.choices = choices;
    byId("narrow").replaceChildren(
      ...(picture.titles.length > 1 ? [chooser("only", "all variables", picture.titles)] : []),
      ...Object.entries(picture.axes).map(([axis, values]) => chooser(`at.${axis}`, `every ${axis}`, values)),
    );
  }
  for (const select of byId("view").elements) select.value = query.get(select.name) ?? "";
  const links = ["PNG", "SVG", "PDF"].map((name) => [name, `picture.${name.toLowerCase()}`]);
  if (query.getAll("run").length === 1) links.push(...picture.formats.map(([name, end]) => [name, `data.${end}`]));
  byId("downloads").replaceChildren(...links.map(([name, file]) => element("a", { href: `/${file}?${query}` }, name)));
  byId("view").hidden = false;
}

async function show(picture, query) {
  const panels = byId("panels");
  const arrangement = `${picture.columns} ${picture.panels.map((panel) => panel.smith)}`;
  if (panels.dataset.arrangement !== arrangement) {
    panels.dataset.arrangement = arrangement;
    for (const place of panels.children) Plotly.purge(place);
    panels.style.setProperty("--columns", picture.columns);
    panels.replaceChildren(...picture.panels.map(() => element("div")));
  }
  const key = ([label, className, colour]) =>
    element("span", {}, element("i", { className, style: `color: ${colour}` }), label);
  byId("legend").replaceChildren(...picture.legend.map(key));
  const row = (cells) => element("tr", {}, ...cells.map((cell) => element("td", {}, cell)));
  byId("figures").replaceChildren(...picture.figures.map(row));
  byId("notes").textContent = [...(picture.simulated ? ["Simulated data."] : []), ...picture.notes].join(" ");
  showControls(picture, query);
  await Promise.all(picture.panels.map((panel, n) => drawPanel(panels.children[n], panel, picture, query)));
}

const NOTHING = { panels: [], legend: [], figures: [], notes: [], titles: [], axes: {}, formats: [] };
let asked = "";

async function update() {
  const { query: chosen, state } = byId("tabs").dataset;
  const query = new URLSearchParams(chosen);
  for (const [name, value] of new URLSearchParams(location.search)) if (!query.has(name)) query.set(name, value);
  const wanted = `${query} ${state}`;
  if (!query.has("dataset") || wanted === asked) return;
  asked = wanted;
  try {
    const response = await fetch(`/picture.json?${query}`);
    const picture = await response.json();
    if (wanted !== asked) return;
    if (response.status >= 500) asked = "";
    byId("problem").textContent = picture.error ?? "";
    byId("problem").hidden = response.ok;
    await show(response.ok ? picture : NOTHING, query);
  } catch (error) {
    asked = "";
    throw error;
  }
}

byId("view").addEventListener("change", ({ target }) => {
  const url = new URL(location);
  url.searchParams.set("dataset", new URLSearchParams(byId("tabs").dataset.query).get("dataset"));
  if (target.value) url.searchParams.set(target.name, target.value);
  else url.searchParams.delete(target.name);
  history.replaceState(null, "", url);
  update();
});
keepDoing(update);
