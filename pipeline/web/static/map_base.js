// What every map shares: its background and its legend. Points are [latitude, longitude], or a model's [y, x].
const MAP_MOST_ZOOM = 21;
const MAP_TILES_MOST_ZOOM = 19;
const MAP_STREETS_KEPT_S = 365 * 86400;

// A Leaflet map in a ".map-frame", showing all of `points`. Vector layers are drawn on a canvas.
function baseMap(frame, points) {
  const box = frame.querySelector(".map-box");
  const { onEarth, tileHost, zoomIn, zoomOut, contributors, usUnits } = box.dataset;
  const isOnEarth = onEarth !== undefined;
  const map = L.map(box, {
    crs: isOnEarth ? L.CRS.EPSG3857 : L.CRS.Simple,
    // A sketch may be in any unit, so its limits are set below, from its size.
    minZoom: isOnEarth ? 2 : -30,
    maxZoom: isOnEarth ? MAP_MOST_ZOOM : 30,
    zoomSnap: 0.25,
    preferCanvas: true,
    zoomControl: false,
    attributionControl: false,
  });
  L.control.zoom({ zoomInTitle: zoomIn, zoomOutTitle: zoomOut }).addTo(map);
  map.fitBounds(L.latLngBounds(points), { padding: [24, 24] });
  if (isOnEarth) {
    L.control.scale({ metric: usUnits === undefined, imperial: usUnits !== undefined }).addTo(map);
  } else {
    const whole = map.getZoom();
    map.setMinZoom(whole - 8).setMaxZoom(whole + 12);
  }
  if (tileHost) {
    const credit = `© <a href="https://www.openstreetmap.org/copyright" rel="noreferrer">${contributors}</a>`;
    L.control.attribution({ prefix: false }).addAttribution(credit).addTo(map);
    // OpenStreetMap asks for a referrer. The origin alone tells it nothing of the page.
    const options = { maxZoom: MAP_MOST_ZOOM, maxNativeZoom: MAP_TILES_MOST_ZOOM, referrerPolicy: "origin" };
    L.tileLayer(`${tileHost}/{z}/{x}/{y}.png`, options).addTo(map);
  }
  // The page is loaded again, as its content security policy has to change with it.
  frame.querySelector(".map-streets input")?.addEventListener("change", ({ target }) => {
    document.cookie = `${target.dataset.cookie}=on; path=/; samesite=lax; max-age=${target.checked ? MAP_STREETS_KEPT_S : 0}`;
    location.reload();
  });
  return map;
}

// Each entry has a `label` and a `colour`, and may have a `width` in pixels, for a line, or a `shape`, which is a class.
function showLegend(frame, title, entries) {
  const heading = Object.assign(document.createElement("b"), { textContent: title });
  const items = entries.map(({ label, colour, width, shape }) => {
    const swatch = Object.assign(document.createElement("i"), { className: shape ?? "" });
    swatch.style.color = colour;
    if (width) swatch.style.height = `${width}px`;
    const item = document.createElement("span");
    item.append(swatch, label);
    return item;
  });
  frame.querySelector(".map-legend").replaceChildren(...(title ? [heading] : []), ...items);
}

// For tooltips and popups, which take a string as HTML.
function mapText(text) {
  return Object.assign(document.createElement("span"), { textContent: text });
}
