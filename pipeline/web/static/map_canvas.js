// Draws a network on two canvases: its pipes, which change with the view, and its values and marks, which change with
// the hour. Leaflet's own shapes would take an object each, and are too slow at 10,000 nodes.
const MARGIN_SHARE = 0.2; // drawn beyond each edge of the view, for a drag to uncover
const SHAPES_A_PATH = 100; // a canvas slows down faster than a path grows
const ARROW_SPACING_PX = 26;
const METERS_FROM_PX = 70; // meters are drawn once a usual pipe is this long, as they would hide the mains before
const NAMES_FROM_PX = 50; // likewise, the ids of the valves' nodes
const LABELS_UP_TO = 40; // sensors in view
const INK = "#16242f";
const COLOURS = { own: "#9aa9b3", other: "#d3dbe1", unknown: "#75858f", sensor: "#0d3550", chosen: "#d81b9a", dry: "#7a55b3", behind: "#bfa8e0" };

class NetworkCanvas {
  #map; #shapes; #nodes; #lines; #meters = []; #usualLength; #canvases; #scale; #origin; #size;
  layer = null; // as maps/layers.py gives it, with a `colour` and a `width` for each class
  hour = 0;
  marks = {}; // `chosen`, a place; `best`, a link; `shutoff`, as maps/shutoff_view.py gives it

  constructor(map, shapes) {
    this.#map = map;
    this.#shapes = shapes;
    const { nodes, links } = shapes;
    this.#nodes = nodes.points.map((point) => this.#world(point));
    this.#lines = links.ids.map((_, link) => {
      const [start, end] = [this.#nodes[links.starts[link]], this.#nodes[links.ends[link]]];
      return start && end && [start, ...(links.bends[link] ?? []).map((point) => this.#world(point)), end];
    });
    const lengths = this.#lines.filter(Boolean).map(lineLength).filter(Boolean).sort((a, b) => a - b);
    this.#usualLength = lengths[lengths.length >> 1] ?? 1;
    // This overlay takes any element, and moves and scales it with the map between two drawings.
    this.#canvases = [0, 1].map(() => L.svgOverlay(document.createElement("canvas"), map.getBounds()).addTo(map));
    map.on("moveend resize", () => this.drawAll());
    this.drawAll();
  }

  setMeters({ ids, points }) {
    this.#meters = ids.map((id, n) => ({ id, at: this.#world(points[n]) })).filter(({ at }) => at);
    this.draw();
  }

  get hasMeters() { return this.#meters.length > 0; }

  // Around some places, each a `node`, a `link` or a `meter`. Null if none of them is drawn.
  boundsOf(places) {
    const points = places.flatMap((place) => this.#pointsOf(place));
    if (!points.length) return null;
    const margin = L.point(1, 1).multiplyBy(2 * this.#usualLength);
    const { min, max } = L.bounds(points);
    return L.latLngBounds([min.subtract(margin), max.add(margin)].map((point) => this.#map.unproject(point, 0)));
  }

  // Whether they are all in view, with a usual pipe at least `leastPx` long.
  shows(places, leastPx) {
    const view = this.#map.getBounds();
    const points = places.flatMap((place) => this.#pointsOf(place));
    return this.#usualLength * this.#scale >= leastPx && points.every((point) => view.contains(this.#map.unproject(point, 0)));
  }

  // What lies within `reach` pixels: its `kind`, `id` and `index`. Small things win over the pipes that lead to them.
  at(latlng, reach) {
    const here = this.#world(latlng);
    const { nodes, links, sensors } = this.#shapes;
    const nearest = (kind, items, distanceOf, idOf, limit) => {
      let [best, least] = [-1, limit / this.#scale];
      items.forEach((item, index) => {
        const distance = item ? distanceOf(item) : Infinity;
        if (distance < least) [best, least] = [index, distance];
      });
      return best < 0 ? null : { kind, id: idOf(best), index: best };
    };
    const toPoint = (point) => point?.distanceTo(here) ?? Infinity;
    const toLine = (line) => line.reduce((least, point, n) => (n ? Math.min(least, L.LineUtil.pointToSegmentDistance(here, line[n - 1], point)) : least), Infinity);
    const dot = Math.min(reach, Math.max((this.#usualLength * this.#scale) / 4, 2));
    return nearest("logger", sensors, (sensor) => toPoint(this.#sensorPoint(sensor)), (n) => sensors[n].id, 8)
      ?? nearest("node", this.#nodes, toPoint, (n) => nodes.ids[n], dot)
      ?? nearest("meter", this.#shownMeters(), ({ at }) => toPoint(at), (n) => this.#meters[n].id, dot / 1.5)
      ?? nearest("pipe", this.#lines, toLine, (n) => links.ids[n], reach)
      ?? nearest("node", this.#nodes, toPoint, (n) => nodes.ids[n], reach);
  }

  // The legend's entry for what `at` gave, if the layer has a value there.
  classOf({ kind, index }) {
    const on = { node: "nodes", pipe: "links", logger: "sensors" }[kind];
    return this.layer?.on === on ? this.layer.legend[classNumber(this.#letters().charCodeAt(index))] : undefined;
  }

  drawAll() {
    const view = this.#map.getPixelBounds();
    const margin = view.getSize().multiplyBy(MARGIN_SHARE).round();
    const [min, max] = [view.min.subtract(margin), view.max.add(margin)];
    [this.#scale, this.#origin, this.#size] = [this.#map.getZoomScale(this.#map.getZoom(), 0), min, max.subtract(min)];
    for (const overlay of this.#canvases) overlay.setBounds(L.latLngBounds([min, max].map((point) => this.#map.unproject(point))));
    const pen = this.#cleared(0);
    const { own } = this.#shapes.links;
    const shown = this.#linksInView();
    this.#stroke(pen, shown.filter((link) => own[link] === "0"), COLOURS.other, 1);
    this.#stroke(pen, shown.filter((link) => own[link] === "1"), COLOURS.own, this.#radius() > 3 ? 1.8 : 1);
    this.draw();
  }

  draw() {
    const pen = this.#cleared(1);
    const { shutoff, chosen, best } = this.marks;
    const halo = 8 + this.#radius();
    if (shutoff) {
      this.#stroke(pen, shutoff.behind, COLOURS.behind, halo - 3);
      this.#stroke(pen, shutoff.segment, COLOURS.dry, halo);
      this.#dots(pen, shutoff.nodes.map((node) => this.#nodes[node]), COLOURS.behind, halo / 2 + 1);
    }
    if (this.layer?.on === "links") this.#drawLinkValues(pen);
    this.#dots(pen, this.#shownMeters().map(({ at }) => at), COLOURS.unknown, 2.5, true);
    this.#drawNodes(pen);
    this.#drawDevices(pen);
    this.#drawSensors(pen);
    if (best != null) this.#ring(pen, this.#along(best, 0.5), 13, INK);
    if (chosen) this.#drawChosen(pen, chosen);
    shutoff?.valves.forEach((valve, n) => this.#drawValve(pen, valve, n + 1));
  }

  #drawLinkValues(pen) {
    const { legend, has_direction: hasDirection } = this.layer;
    const letters = this.#letters();
    const byClass = legend.map(() => []);
    for (const link of this.#linksInView()) byClass[classNumber(letters.charCodeAt(link))]?.push(link);
    const thinning = Math.min(1, 0.35 + this.#radius() / 5);
    byClass.forEach((links, n) => this.#stroke(pen, links, legend[n].colour, Math.max(legend[n].width * thinning, 1)));
    if (!hasDirection) return;
    // One arrow to a square of the screen, for its largest flow.
    const taken = new Set();
    pen.fillStyle = INK;
    pen.strokeStyle = "#fff";
    pen.lineWidth = 2;
    for (const link of byClass.reverse().flat()) {
      const letter = letters[link];
      const middle = letter > "9" && this.#along(link, 0.5);
      if (!middle) continue;
      const [x, y] = this.#pixel(middle);
      const square = Math.floor(x / ARROW_SPACING_PX) * 1e4 + Math.floor(y / ARROW_SPACING_PX);
      if (taken.has(square)) continue;
      taken.add(square);
      const angle = middle.angle + (letter < "a" ? Math.PI : 0);
      pen.beginPath();
      for (const turn of [0, 2.5, -2.5]) pen.lineTo(x + 5.5 * Math.cos(angle + turn), y + 5.5 * Math.sin(angle + turn));
      pen.closePath();
      pen.stroke();
      pen.fill();
    }
  }

  #drawNodes(pen) {
    const { own } = this.#shapes.nodes;
    const legend = this.layer?.on === "nodes" ? this.layer.legend : [];
    const [letters, radius] = [this.#letters(), this.#radius()];
    const [byClass, plain] = [legend.map(() => []), []];
    this.#nodes.forEach((point, node) => {
      if (own[node] === "1") (byClass[classNumber(letters.charCodeAt(node))] ?? plain).push(point);
    });
    if (legend.length || radius > 3) {
      const size = legend.length ? radius : radius * 0.6;
      this.#dots(pen, plain, COLOURS.unknown, size);
      this.#dots(pen, plain, "#fff", size - 1, size < 3);
    }
    byClass.forEach((points, n) => this.#dots(pen, points, legend[n].colour, radius + legend[n].growth));
  }

  #drawDevices(pen) {
    const { nodes, links } = this.#shapes;
    const outlined = (point, corners) => this.#polygon(pen, point, corners, "#fff", INK);
    for (const node of nodes.sources) outlined(this.#nodes[node], [[-7, -5], [7, -5], [7, 5], [-7, 5]]);
    if (links.devices.length > LABELS_UP_TO && this.#radius() < 4) return;
    for (const link of links.devices) outlined(this.#along(link, 0.5), [[-5, -4], [5, 4], [5, -4], [-5, 4]]);
  }

  #drawSensors(pen) {
    const { sensors, nodes, links } = this.#shapes;
    const isLayer = this.layer?.on === "sensors";
    const shown = sensors.map((sensor, index) => ({ sensor, index, point: this.#sensorPoint(sensor) })).filter(({ point }) => this.#isInView(point));
    for (const { sensor, index, point } of shown) {
      const isOwn = (links.own[sensor.link] ?? nodes.own[sensor.node]) === "1";
      const entry = this.classOf({ kind: "logger", index });
      const label = isLayer ? this.layer.labels[this.hour][index] : "";
      if (entry) this.#polygon(pen, point, ERROR_SHAPES[entry.style] ?? ERROR_SHAPES.near, entry.colour, INK);
      else this.#polygon(pen, point, [[0, -7], [7, 0], [0, 7], [-7, 0]], isOwn && !isLayer ? COLOURS.sensor : COLOURS.own, "#fff");
      if (label && shown.length <= LABELS_UP_TO) this.#text(pen, label, point, 13);
    }
  }

  #drawChosen(pen, place) {
    if (place.link === undefined || place.logger) {
      const sensor = this.#shapes.sensors.find(({ id }) => id === place.logger);
      return this.#ring(pen, sensor ? this.#sensorPoint(sensor) : this.#pointsOf(place)[0], 11, COLOURS.chosen);
    }
    this.#stroke(pen, [place.link], "#fff", 6);
    this.#stroke(pen, [place.link], COLOURS.chosen, 3.5);
  }

  // The model knows only at which end of its pipe a valve is.
  #drawValve(pen, { link, node }, number) {
    if (!this.#lines[link]) return;
    const share = Math.min(0.3, 16 / (lineLength(this.#lines[link]) * this.#scale));
    const point = this.#along(link, this.#shapes.links.starts[link] === node ? share : 1 - share);
    this.#dots(pen, [point], "#fff", 11);
    this.#dots(pen, [point], INK, 9.5);
    Object.assign(pen, { fillStyle: "#fff", font: "bold 12px sans-serif", textAlign: "center", textBaseline: "middle" });
    pen.fillText(number, ...this.#pixel(point));
    const { x, y } = this.#nodes[node];
    if (this.#usualLength * this.#scale >= NAMES_FROM_PX) this.#text(pen, this.#shapes.nodes.ids[node], L.point(x, y + 20 / this.#scale), -16);
  }

  #stroke(pen, links, colour, width) {
    const isRounded = width > 2.5 && links.length <= SHAPES_A_PATH; // round ends are slow, and are lost among many
    Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineCap: isRounded ? "round" : "butt", lineJoin: "round" });
    const [scale, { x, y }] = [this.#scale, this.#origin];
    for (let first = 0; first < links.length; first += SHAPES_A_PATH) {
      pen.beginPath();
      for (const link of links.slice(first, first + SHAPES_A_PATH)) {
        this.#lines[link]?.forEach((point, n) => pen[n ? "lineTo" : "moveTo"](point.x * scale - x, point.y * scale - y));
      }
      pen.stroke();
    }
  }

  #dots(pen, points, colour, radius, isSquare = radius < 3) {
    pen.fillStyle = colour;
    for (const point of points) {
      if (!this.#isInView(point)) continue;
      const [x, y] = this.#pixel(point);
      if (isSquare) {
        pen.fillRect(x - radius, y - radius, 2 * radius, 2 * radius);
      } else {
        pen.beginPath();
        pen.arc(x, y, radius, 0, 2 * Math.PI);
        pen.fill();
      }
    }
  }

  #polygon(pen, point, corners, fill, edge) {
    if (!this.#isInView(point)) return;
    const [x, y] = this.#pixel(point);
    Object.assign(pen, { fillStyle: fill, strokeStyle: edge, lineWidth: 1.5 });
    pen.beginPath();
    for (const [right, down] of corners) pen.lineTo(x + right, y + down);
    pen.closePath();
    pen.fill();
    pen.stroke();
  }

  #ring(pen, point, radius, colour) {
    if (!point) return;
    for (const [strokeStyle, lineWidth] of [["#fff", 6], [colour, 3]]) {
      Object.assign(pen, { strokeStyle, lineWidth });
      pen.beginPath();
      pen.arc(...this.#pixel(point), radius, 0, 2 * Math.PI);
      pen.stroke();
    }
  }

  #text(pen, text, point, right) {
    const [x, y] = this.#pixel(point);
    Object.assign(pen, { font: "bold 12px sans-serif", textAlign: "left", textBaseline: "middle", strokeStyle: "#fff", lineWidth: 3, fillStyle: INK });
    pen.strokeText(text, x + right, y);
    pen.fillText(text, x + right, y);
  }

  #cleared(number) {
    const [canvas, sharpness] = [this.#canvases[number].getElement(), Math.min(devicePixelRatio, 2)];
    const [width, height] = [this.#size.x, this.#size.y].map((length) => Math.round(length * sharpness));
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    const pen = canvas.getContext("2d");
    pen.setTransform(sharpness, 0, 0, sharpness, 0, 0);
    pen.clearRect(0, 0, this.#size.x, this.#size.y);
    return pen;
  }

  // Points are kept as pixels at zoom 0, so that any view is one multiplication away.
  #world(point) { return point && this.#map.project(point, 0); }

  #pixel({ x, y }) { return [x * this.#scale - this.#origin.x, y * this.#scale - this.#origin.y]; }

  #isInView(point) {
    if (!point) return false;
    const [x, y] = this.#pixel(point);
    return x >= 0 && y >= 0 && x <= this.#size.x && y <= this.#size.y;
  }

  #linksInView() {
    const [min, max] = [this.#origin, this.#origin.add(this.#size)].map((corner) => corner.divideBy(this.#scale));
    const sides = [({ x }) => x < min.x, ({ x }) => x > max.x, ({ y }) => y < min.y, ({ y }) => y > max.y];
    return [...this.#lines.keys()].filter((link) => this.#lines[link] && !sides.some((side) => this.#lines[link].every(side)));
  }

  #radius() { return Math.min(Math.max((this.#usualLength * this.#scale) / 4, 1.3), 6); }

  #letters() { return this.layer?.classes[this.hour] ?? this.layer?.classes[0] ?? ""; }

  #shownMeters() { return this.#usualLength * this.#scale >= METERS_FROM_PX ? this.#meters : []; }

  #pointsOf({ node, link, meter }) {
    const own = meter && this.#meters.find(({ id }) => id === meter);
    return (own ? [own.at] : this.#lines[link] ?? [this.#nodes[node]]).filter(Boolean);
  }

  // A logger stands just above its node, so that both can be seen and clicked.
  #sensorPoint({ node, link }) {
    const point = link === undefined ? this.#nodes[node] : this.#along(link, 0.5);
    return point && L.point(point.x, point.y - (this.#radius() + 7) / this.#scale);
  }

  // The point at a share of a link's length, with the link's `angle` there.
  #along(link, share) {
    const line = this.#lines[link];
    if (!line) return null;
    let left = share * lineLength(line);
    for (let n = 1; ; n++) {
      const [step, length] = [line[n].subtract(line[n - 1]), line[n].distanceTo(line[n - 1])];
      if (left <= length || n === line.length - 1) {
        return Object.assign(line[n - 1].add(step.multiplyBy(left / (length || 1))), { angle: Math.atan2(step.y, step.x) });
      }
      left -= length;
    }
  }
}

// The twin's error is told by shape as well as by colour: up where it is too high, and down where it is too low.
const ERROR_SHAPES = {
  "error-far-low": [[-12, -9], [12, -9], [0, 12]],
  "error-low": [[-9, -7], [9, -7], [0, 9]],
  near: [[-6, -6], [6, -6], [6, 6], [-6, 6]],
  "error-high": [[-9, 7], [9, 7], [0, -9]],
  "error-far-high": [[-12, 9], [12, 9], [0, -12]],
};

function lineLength(line) {
  return line.reduce((sum, point, n) => (n ? sum + point.distanceTo(line[n - 1]) : 0), 0);
}

// Of a character of a layer's `classes`. It is −1 for no value.
function classNumber(code) {
  return code - (code <= 57 ? "0" : code <= 90 ? "A" : "a").charCodeAt(0);
}

// The map and the canvas of a ".map-network", and the legend's entries for what is drawn on any layer.
async function openNetwork(element) {
  const [addresses, words] = [element.dataset.addresses, element.dataset.words].map((text) => JSON.parse(text));
  const response = await fetch(addresses.shapes);
  if (!response.ok) throw new Error(response.statusText);
  const shapes = await response.json();
  const { nodes, links, sensors } = shapes;
  const frame = element.querySelector(".map-frame");
  const map = baseMap(frame, nodes.points.filter((point, node) => point && nodes.own[node] === "1"));
  const entry = (isShown, label, shape, colour) => (isShown ? [{ label, shape, colour }] : []);
  const canvas = new NetworkCanvas(map, shapes);
  const legend = () => [
    ...entry(canvas.marks.best != null, words.best, "mark-ring", INK),
    ...entry(canvas.marks.shutoff, words.valve, "mark-dot", INK),
    ...entry(canvas.marks.shutoff, words.segment, "", COLOURS.dry),
    ...entry(canvas.marks.shutoff?.nodes.length, words.dry, "mark-dot", COLOURS.behind),
    ...entry(canvas.layer?.on === "nodes" && canvas.layer.legend.length, words.unknown, "mark-hollow", COLOURS.unknown),
    ...entry(sensors.length, words.sensors, "mark-diamond", COLOURS.sensor),
    ...entry(nodes.sources.length, words.sources, "mark-box", INK),
    ...entry(links.devices.length, words.devices, "mark-valve", INK),
    ...entry(canvas.hasMeters, words.meter, "mark-meter", COLOURS.unknown),
    ...entry(links.own.includes("0"), words.others, "mark-line", COLOURS.other),
  ];
  return { frame, map, canvas, legend, addresses, words };
}
