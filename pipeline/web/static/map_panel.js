// The map's side panel. The server draws it; this asks for it, and shows the values of the hour.
class MapPanel {
  #panel; #subject; #words; #latest = 0; #hour;

  constructor(panel, words) {
    [this.#panel, this.#subject, this.#words] = [panel, panel.querySelector(".map-subject"), words];
  }

  // Gives what to mark on the map, or null if something else has been selected meanwhile.
  async show(query) {
    const number = ++this.#latest;
    const isSelected = Boolean(query.get("select"));
    this.#panel.querySelector(".map-idle").hidden = isSelected;
    this.#subject.textContent = isSelected ? this.#words.loading : "";
    if (!isSelected) return {};
    if (!(await this.#fill(this.#subject, `/map/panel?${query}`, number))) return null;
    const read = (name) => JSON.parse(this.#subject.querySelector(`[data-${name}]`)?.dataset[name] ?? "null");
    if (read("place")) this.#showSeries(query, number);
    return { chosen: read("place"), shutoff: read("shutoff") };
  }

  // With the hour's `place` in the day, and its `label`.
  showHour(hour = this.#hour) {
    this.#hour = hour;
    for (const label of this.#panel.querySelectorAll("[data-hour-label]")) label.textContent = hour.label;
    for (const value of this.#panel.querySelectorAll("[data-by-hour]")) value.textContent = JSON.parse(value.dataset.byHour)[hour.place];
  }

  focus() { this.#panel.focus({ preventScroll: true }); }

  async #showSeries(query, number) {
    const series = this.#subject.querySelector(".map-series");
    series.textContent = this.#words.loading;
    if (!(await this.#fill(series, `/map/series?${query}`, number))) return;
    this.#subject.querySelector(".map-hourly").append(...series.querySelectorAll("[data-hourly]"));
    this.showHour();
    series.dispatchEvent(new Event("dmatwin:content", { bubbles: true }));
  }

  async #fill(element, address, number) {
    const html = await fetch(address).then((answer) => (answer.ok ? answer.text() : null), () => null);
    if (number !== this.#latest) return false;
    if (html === null) element.textContent = this.#words.failed;
    else element.innerHTML = html; // the server's own template, in which users' text is escaped
    return true;
  }
}
