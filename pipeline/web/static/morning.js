// Sorts and searches the ranking, and keeps both in the address.

// Puts values into this page's address, and into the links and forms that lead back to it. An empty value is left out.
function rememberInAddress(values) {
  const changed = (href) => {
    const address = new URL(href);
    for (const [key, value] of Object.entries(values)) {
      if (value) address.searchParams.set(key, value);
      else address.searchParams.delete(key);
    }
    return address;
  };
  history.replaceState(null, "", changed(location.href));
  for (const link of document.querySelectorAll(".whats-new .choices a, .ranked-list a.button")) link.href = changed(link.href);
  for (const back of document.querySelectorAll("footer [name=back]")) back.value = location.pathname + location.search;
}

document.querySelector(".whats-new form").addEventListener("formdata", ({ formData }) => {
  for (const [key, value] of new URLSearchParams(location.search)) if (!formData.has(key)) formData.set(key, value);
});

function setUpRanking(section) {
  const { columns, rows } = JSON.parse(section.dataset.list);
  const firstOrder = Object.fromEntries(columns);
  const [body, search, menu, count] = ["tbody", "[type=search]", "select", "output"].map((one) => section.querySelector(one));
  const headings = [...section.querySelectorAll("th")];
  rows.forEach((row, n) => (row.element = body.rows[n]));
  const asked = new URLSearchParams(location.search);
  let column = asked.get("sort")?.trim() || "rank";
  let order = asked.get("order")?.trim() || firstOrder[column];
  search.value = asked.get("q") ?? "";

  function sort() {
    const sign = order === "asc" ? 1 : -1;
    const compare = ({ keys: { [column]: a } }, { keys: { [column]: b } }) => (a === null) - (b === null) || sign * (a - b);
    body.append(...[...rows].sort(compare).map((row) => row.element));
    section.querySelector(".ranking").scrollTop = 0;
    columns.forEach(([name], n) => headings[n].setAttribute("aria-sort", name !== column ? "none" : order === "asc" ? "ascending" : "descending"));
    menu.value = column;
    rememberInAddress({ sort: column === "rank" ? "" : column, order: order === firstOrder[column] ? "" : order });
  }

  // The column that is already sorted by is reversed.
  function sortBy(name) {
    order = name !== column ? firstOrder[name] : order === "asc" ? "desc" : "asc";
    column = name;
    sort();
  }

  function filter() {
    const query = search.value.trim().toLowerCase().normalize("NFD").replace(/\p{M}/gu, "");
    for (const row of rows) row.element.hidden = !row.terms.some((term) => term.includes(query));
    const found = rows.filter((row) => !row.element.hidden).length;
    count.value = query && count.dataset.text.replace("{found}", found).replace("{total}", rows.length);
    rememberInAddress({ q: search.value.trim() });
  }

  columns.forEach(([name], n) => {
    const label = headings[n].textContent;
    const button = Object.assign(document.createElement("button"), { type: "button", textContent: label });
    button.addEventListener("click", () => sortBy(name));
    headings[n].replaceChildren(button);
    // The column of trends is sorted by the figure under them.
    if (name === "change") button.title = menu.dataset.change;
    menu.add(new Option(button.title || label, name));
  });
  menu.addEventListener("change", () => sortBy(menu.value));
  section.querySelector("button.sort").addEventListener("click", () => sortBy(column));
  search.addEventListener("input", filter);

  // "/" goes to the search, the arrows go from there through the rows, and Enter opens the first.
  document.addEventListener("keydown", (event) => {
    if (event.key !== "/" || event.ctrlKey || event.metaKey || event.target.matches("input, select, textarea")) return;
    event.preventDefault();
    search.focus();
  });
  section.addEventListener("keydown", (event) => {
    const stops = [search, ...body.querySelectorAll("tr:not([hidden]) td:first-child a")];
    const at = stops.indexOf(event.target);
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (at === 0 && event.key === "Enter") stops[1]?.click();
    if (at < 0 || !step) return;
    event.preventDefault();
    stops[at + step]?.focus();
  });
  sort();
  filter();
}
document.querySelectorAll(".ranked-list").forEach(setUpRanking);
