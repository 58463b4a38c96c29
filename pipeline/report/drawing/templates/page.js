// Pages are complete without this. It adds the district filter, and values under the pointer.
const language = document.documentElement.lang === "es" ? "es" : "en-GB";
const GRID = 10000;

document.querySelector("body:not(.served) input[type=search]")?.addEventListener("input", ({ target }) => {
  for (const row of document.querySelectorAll(".ranking tbody tr")) {
    row.hidden = !row.cells[0].textContent.toLowerCase().includes(target.value.trim().toLowerCase());
  }
});

// A shape's points as x and one or two y, read back from its path.
function pointsOf(path) {
  return path.getAttribute("d").split("M").slice(1).flatMap((run) => {
    const n = run.replace("h0", "").match(/-?\d+/g)?.map(Number) ?? [];
    if (run.includes("H")) return [[(n[0] + n[2]) / 2, n[1], n[3]]];
    const band = run.endsWith("z");
    return Array.from({ length: n.length / (band ? 4 : 2) }, (_, i) =>
      band ? [n[2 * i], n[2 * i + 1], n[n.length - 1 - 2 * i]] : [n[2 * i], n[2 * i + 1]]);
  });
}

const STEPS_H = { month: 1 / 4, day: 1 / 4, hour: 1 / 60, sample: 1 / 60, time: 1 / 4 };

// No more digits than the grid holds.
function format(value, span) {
  return value.toLocaleString(language, { maximumFractionDigits: Math.max(0, Math.floor(2.7 - Math.log10(span))), signDisplay: "negative" });
}

// `hours` since 1970 are in UTC where the plot names a zone, and otherwise on the local clock.
function timeText(hours, kind, zone) {
  const step = kind === "day" && !zone ? 24 : STEPS_H[kind];
  const time = new Date(Math.round(hours / step) * step * 3.6e6);
  const text = (options) => time.toLocaleString(language, { timeZone: zone ?? "UTC", ...options });
  if (kind === "month") return text({ month: "long", year: "numeric" });
  if (kind === "day") return text({ dateStyle: "medium" });
  if (kind !== "hour") return text({ dateStyle: "medium", timeStyle: "short" });
  const hour = text({ hour: "2-digit", hourCycle: "h23" }).padStart(2, "0");
  return `${text({ dateStyle: "medium" })}, ${hour}:00–${hour}:59`;
}

const shapesOf = new WeakMap();

// Shows the values nearest to `at`, a place on the grid.
function showValues(plot, at) {
  hideValues(plot);
  if (!shapesOf.has(plot)) shapesOf.set(plot, [...plot.querySelectorAll("path")].map((path) => [path, pointsOf(path)]));
  const [left, right, low, high] = plot.dataset.range.split(" ").map(Number);
  const { kind, zone } = plot.dataset;
  const nearest = (points, x) => points.reduce((a, b) => (Math.abs(b[0] - x) < Math.abs(a[0] - x) ? b : a), [Infinity]);
  const [x] = nearest(shapesOf.get(plot).flatMap(([, points]) => points), at);
  if (x === Infinity) return;
  const across = left + (x / GRID) * (right - left);
  const lines = kind === "name" ? [] : [kind === "number" ? format(across, right - left) : timeText(across, kind, zone)];
  for (const [path, points] of shapesOf.get(plot)) {
    const [place, ...ends] = nearest(points, x);
    if (Math.abs(place - x) > 2) continue;
    const [top, bottom] = ends.map((y) => high - (y / GRID) * (high - low));
    const text = path.matches(".band") ? `${format(bottom, high - low)} – ${format(top, high - low)}`
      : format(path.matches(".stack") ? top - bottom : top, high - low);
    lines.push([path.dataset.label, text].filter(Boolean).join(": "));
  }
  const [cursor, tip] = ["cursor", "tip"].map((className) => Object.assign(document.createElement("div"), { className }));
  tip.textContent = lines.join("\n");
  tip.style.cssText = at > GRID / 2 ? "left: 0" : "right: 0";
  cursor.style.left = `${(100 * (zone ? at : x)) / GRID}%`;
  plot.append(cursor, tip);
}

function hideValues(within) {
  for (const element of within.querySelectorAll(".plot > .tip, .plot > .cursor")) element.remove();
}

// The plots on the same window of time as this one, which share a cursor.
function plotsWith(plot) {
  const axis = (one) => one.dataset.range.split(" ", 2).join();
  return plot.dataset.zone ? [...document.querySelectorAll(".plot[data-zone]")].filter((one) => axis(one) === axis(plot)) : [plot];
}

// The document listens, so that charts which a script adds later work too.
document.addEventListener("pointermove", ({ target, clientX }) => {
  const plot = target.closest?.(".plot");
  hideValues(document);
  if (!plot) return;
  const box = plot.getBoundingClientRect();
  const at = Math.min(Math.max((clientX - box.left) / box.width, 0), 1) * GRID;
  for (const one of plotsWith(plot)) showValues(one, at);
});
document.documentElement.addEventListener("pointerleave", () => hideValues(document));
