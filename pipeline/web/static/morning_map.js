// Draws the districts on the map, and shades them and the tiles by the chosen layer.
const MOST_NAMED_DISTRICTS = 12; // more names would cover the map, so they then show under the pointer
const LEAST_OUTLINE_PX = 14; // a district that is smaller on the screen gets a dot, so that it can be seen and clicked

function setUpDistrictMap(section) {
  const { places, addresses, layers } = JSON.parse(section.dataset.map);
  const buttons = [...section.querySelectorAll(".choices button")];
  const drawn = places.length ? drawDistricts(section.querySelector(".map-frame"), places, addresses) : [];

  function show(key) {
    for (const button of buttons) button.setAttribute("aria-pressed", button.value === key);
    for (const legend of section.querySelectorAll("[data-layer]")) legend.hidden = legend.dataset.layer !== key;
    const swatches = [...section.querySelectorAll(`[data-layer=${key}] i`)];
    const colours = new Map(swatches.map((swatch) => [swatch.className, getComputedStyle(swatch).color]));
    const values = new Map(Object.entries(layers[key].by_district));
    for (const { name, shapes, label } of drawn) {
      const [shade, text] = values.get(name);
      shapes.setStyle({ fillColor: colours.get(shade), dashArray: shade === "unknown" ? "4 4" : null });
      label.lastChild.textContent = text;
      shapes.getTooltip().update();
    }
    for (const tile of section.querySelectorAll(".tiles a")) {
      const [shade, text] = values.get(tile.firstChild.textContent);
      tile.className = shade;
      tile.lastChild.textContent = text;
      tile.title = `${tile.firstChild.textContent}: ${text}`;
    }
  }

  for (const button of buttons) {
    button.addEventListener("click", () => {
      show(button.value);
      rememberInAddress({ layer: button === buttons[0] ? "" : button.value });
    });
  }
  const chosen = section.querySelector("[aria-pressed=true]");
  show(chosen.value);
  rememberInAddress({ layer: chosen === buttons[0] ? "" : chosen.value });
}

function drawDistricts(frame, places, addresses) {
  const map = baseMap(frame, places.flatMap(({ centre, outline }) => [centre, ...outline]));
  // The wheel scrolls the page until the map is clicked.
  map.scrollWheelZoom.disable();
  map.on("focus", () => map.scrollWheelZoom.enable()).on("blur", () => map.scrollWheelZoom.disable());
  const style = { color: "#566773", weight: 1, fillOpacity: 0.85 };
  const permanent = places.length <= MOST_NAMED_DISTRICTS;
  return places.map(({ name, centre, outline }) => {
    const area = L.polygon(outline, style);
    const dot = L.circleMarker(centre, { ...style, radius: LEAST_OUTLINE_PX / 2 });
    const shapes = L.featureGroup([area, dot]).addTo(map);
    const fitDot = () => {
      const bounds = L.latLngBounds([centre, ...outline]);
      const size = map.project(bounds.getNorthEast()).distanceTo(map.project(bounds.getSouthWest()));
      if (size < LEAST_OUTLINE_PX || outline.length < 3) dot.addTo(map);
      else dot.remove();
    };
    const label = Object.assign(document.createElement("a"), { href: addresses[name] });
    label.append(Object.assign(document.createElement("b"), { textContent: name }), document.createElement("small"));
    shapes.bindTooltip(label, permanent ? { permanent, interactive: true, direction: "center" } : { sticky: true });
    if (permanent) shapes.openTooltip(centre);
    shapes.on("click", () => location.assign(addresses[name]));
    fitDot();
    map.on("zoomend", fitDot);
    return { name, shapes, label };
  });
}
document.querySelectorAll(".district-map").forEach(setUpDistrictMap);
