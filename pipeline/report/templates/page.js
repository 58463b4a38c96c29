// Pages are complete without this. It adds the district filter, and values under the pointer.
const language = document.documentElement.lang === "es" ? "es" : "en-GB";
const GRID = 10000;

document.querySelector("input")?.addEventListener("input", ({ target }) => {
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

for (const plot of document.querySelectorAll(".plot")) {
  const [left, right, low, high] = plot.dataset.range.split(" ").map(Number);
  const [tip, cursor] = ["tip", "cursor"].map((className) => Object.assign(document.createElement("div"), { className }));
  // No more digits than the grid holds.
  const format = (value, span) => value.toLocaleString(language, {
    maximumFractionDigits: Math.max(0, Math.floor(2.7 - Math.log10(span))), signDisplay: "negative" });
  const height = (y) => high - (y / GRID) * (high - low);
  let shapes;
  plot.addEventListener("pointermove", ({ clientX }) => {
    shapes ??= [...plot.querySelectorAll("path")].map((path) => [path, pointsOf(path)]);
    const box = plot.getBoundingClientRect();
    const at = ((clientX - box.left) / box.width) * GRID;
    const [x] = shapes.flatMap(([, points]) => points).reduce((a, b) => (Math.abs(b[0] - at) < Math.abs(a[0] - at) ? b : a));
    const across = left + (x / GRID) * (right - left);
    const time = (step, options) => new Date(Math.round(across / step) * step * 3.6e6).toLocaleString(language, { timeZone: "UTC", dateStyle: "medium", ...options });
    const lines = { day: () => [time(24)], time: () => [time(1 / 4, { timeStyle: "short" })], number: () => [format(across, right - left)], name: () => [] }[plot.dataset.kind]();
    for (const [path, points] of shapes) {
      const point = points.find((each) => Math.abs(each[0] - x) <= 2);
      if (!point) continue;
      const [top, bottom] = point.slice(1).map(height);
      const text = path.matches(".band") ? `${format(bottom, high - low)} – ${format(top, high - low)}`
        : format(path.matches(".stack") ? top - bottom : top, high - low);
      lines.push([path.dataset.label, text].filter(Boolean).join(": "));
    }
    tip.textContent = lines.join("\n");
    tip.style.cssText = x > GRID / 2 ? "left: 0" : "right: 0";
    cursor.style.left = `${(100 * x) / GRID}%`;
    plot.append(cursor, tip);
  });
  plot.addEventListener("pointerleave", () => [tip, cursor].forEach((element) => element.remove()));
}
