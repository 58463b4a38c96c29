// A district's map: its layer, hour, view and selection, all of which are kept in the address.
(async () => {
  const REACH_PX = matchMedia("(pointer: coarse)").matches ? 16 : 8;
  const ADDRESS_PAUSE_MS = 150; // a browser refuses to change the address as often as a slider moves
  const LEAST_PIPE_PX = { alone: 15, withValves: 45 }; // below these, the map zooms in on what is found
  const LINK_WIDTHS = { likely0: 8, likely1: 5.5, likely2: 3.5, anywhere: 2.5, pipes: 1.5 };
  const root = document.querySelector(".map-workspace");
  const state = JSON.parse(root.dataset.state);
  const part = (name) => root.querySelector(`.map-${name}`);
  const slider = part("hour input");
  const panel = new MapPanel(part("panel"), root.dataset);
  const layers = new Map();
  let view = new URLSearchParams(location.search).get("view") ?? "";
  let addressTimer;
  let isDrawPending = false;

  function query(values) {
    const { district, day, alert } = state;
    return new URLSearchParams(Object.entries({ district, day, alert, ...values }).filter(([, value]) => value));
  }

  function address(changes) {
    return `/map?${query({ layer: state.layer, hour: state.hours[state.hour][0], select: state.select, view, ...changes })}`;
  }

  function keepAddress() {
    clearTimeout(addressTimer);
    addressTimer = setTimeout(() => {
      history.replaceState(null, "", address());
      document.querySelector("footer [name=back]").value = address();
    }, ADDRESS_PAUSE_MS);
  }

  function warn(text) {
    Object.assign(part("view > .map-warning"), { textContent: text, hidden: !text });
  }

  function showHour() {
    const [, label] = state.hours[state.hour];
    part("hour output").textContent = label;
    slider.setAttribute("aria-valuetext", label);
    panel.showHour({ place: state.hour, label });
    if (!network) return;
    const captions = network.canvas.layer?.captions ?? [];
    part("caption").textContent = captions[state.hour] ?? captions[0] ?? "";
    network.canvas.hour = state.hour;
    if (isDrawPending) return;
    isDrawPending = true;
    requestAnimationFrame(() => {
      isDrawPending = false;
      network.canvas.draw();
    });
  }

  function showKey() {
    const { layer } = network.canvas;
    const classes = (layer?.legend ?? []).map(({ style, label, width }) => ({ shape: style, label, width: layer.on === "links" && width }));
    showLegend(network.frame, layer?.title, [...classes, ...network.legend()]);
  }

  // The colours are those of the report's style sheet. More is also wider, or larger where more is worse.
  function styled(layer) {
    const probe = root.appendChild(document.createElement("i"));
    layer.legend.forEach((entry, n) => {
      probe.className = entry.style;
      entry.colour = getComputedStyle(probe).color;
      entry.width = LINK_WIDTHS[entry.style] ?? 2 + 0.9 * n;
      entry.growth = entry.style.startsWith("warm") ? 0.4 * (n - 1) : 0;
    });
    probe.remove();
    return layer;
  }

  function useLayer(layer) {
    network.canvas.layer = layer;
    warn(layer?.warning ?? "");
    part("remark").textContent = layer?.remark ?? "";
    showKey();
    showHour();
  }

  async function showLayer() {
    const name = state.layer;
    if (!layers.has(name)) {
      useLayer(null); // so that no old values stand under the new layer's name
      part("caption").textContent = root.dataset.loading;
      const layer = await fetch(`/map/layer?${query({ layer: name })}`).then((answer) => (answer.ok ? answer.json() : null), () => null);
      if (layer) layers.set(name, styled(layer));
    }
    if (name !== state.layer) return;
    useLayer(layers.get(name) ?? null);
    if (!layers.has(name)) warn(root.dataset.failed);
  }

  async function select(selection, mayMove) {
    state.select = selection;
    const marks = await panel.show(query({ select: selection }));
    if (!marks || !network) return;
    const { canvas, map } = network;
    const [, kind, id] = selection.match(/^(\w+):(.*)$/s) ?? [];
    const chosen = marks.chosen && (["meter", "logger"].includes(kind) ? { ...marks.chosen, [kind]: id } : marks.chosen);
    canvas.marks = { best: state.search?.best, chosen, shutoff: marks.shutoff };
    const places = chosen ? [chosen, ...(marks.shutoff?.segment ?? []).map((link) => ({ link }))] : [];
    const bounds = canvas.boundsOf(places);
    if (mayMove && bounds && !canvas.shows(places, marks.shutoff ? LEAST_PIPE_PX.withValves : LEAST_PIPE_PX.alone)) map.fitBounds(bounds, { animate: false, padding: [20, 20] });
    canvas.draw();
    showKey();
    // On a phone the panel covers the lower half of the screen, so the map goes to the upper.
    if (getComputedStyle(part("panel")).position === "sticky") part("box").scrollIntoView();
  }

  function listenToMap({ map, canvas, words }) {
    const tip = L.tooltip({ direction: "top", offset: [0, -8] });
    map.on("moveend", () => {
      const { lat, lng } = map.getCenter();
      view = [lat, lng, map.getZoom()].map((value) => Number(value.toFixed(6))).join(",");
      keepAddress();
    });
    map.on("click", ({ latlng }) => {
      const found = canvas.at(latlng, REACH_PX);
      select(found ? `${found.kind}:${found.id}` : "", false);
      keepAddress();
    });
    map.on("mousemove", ({ latlng, originalEvent }) => {
      const found = originalEvent.buttons ? null : canvas.at(latlng, REACH_PX);
      map.getContainer().style.cursor = found ? "pointer" : "";
      if (!found) return void tip.remove();
      const entry = canvas.classOf(found);
      const text = `${words[found.kind]} ${found.id}${entry ? ` · ${canvas.layer.title}: ${entry.label}` : ""}`;
      tip.setLatLng(latlng).setContent(mapText(text)).addTo(map);
    });
    map.on("mouseout", () => tip.remove());
  }

  // True if the address, or an alert, says what to look at.
  function openView({ map, canvas }) {
    const numbers = view.split(",").map(Number);
    const area = state.search && !state.select && canvas.boundsOf([...state.search.area, state.search.best].map((link) => ({ link })));
    if (numbers.length === 3 && numbers.every(Number.isFinite)) map.setView(numbers.slice(0, 2), numbers[2], { animate: false });
    else if (area) map.fitBounds(area, { animate: false });
    else return false;
    return true;
  }

  const network = part("network") && (await openNetwork(part("network")).catch(() => warn(root.dataset.failed)));

  slider.addEventListener("input", () => {
    state.hour = slider.valueAsNumber;
    showHour();
    keepAddress();
  });
  part("layers")?.addEventListener("change", ({ target }) => {
    state.layer = target.value;
    showLayer();
    keepAddress();
  });
  document.querySelector(".map-choice").addEventListener("submit", (event) => {
    event.preventDefault();
    const { district, day } = Object.fromEntries(new FormData(event.target));
    const elsewhere = { district, alert: "", select: "", view: "", layer: state.layer === "search" ? "" : state.layer };
    location.assign(address({ day, ...(district === state.district ? {} : elsewhere) }));
  });
  document.addEventListener("click", (event) => {
    const { select: selection, days } = event.target.closest("[data-select], [data-days]")?.dataset ?? {};
    if (days) location.assign(address({ day: new Date(Date.parse(state.day) + days * 864e5).toISOString().slice(0, 10) }));
    if (selection === undefined || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    select(selection, true);
    keepAddress();
    panel.focus();
  });

  showHour();
  const hasView = network && openView(network);
  if (network) {
    listenToMap(network);
    showLayer();
    // A selected meter is marked at its own place, once that is known.
    const meters = fetch(network.addresses.meters).then((answer) => answer.json()).then((found) => network.canvas.setMeters(found), () => warn(root.dataset.failed));
    if (state.select.startsWith("meter:")) await meters;
    meters.then(showKey);
  }
  select(state.select, !hasView);
})();
