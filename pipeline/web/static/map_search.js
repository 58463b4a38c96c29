// Finds ids as the user types. Enter takes the one that matches, and the arrow keys go through the list.
(() => {
  const PAUSE_MS = 200;
  const form = document.querySelector(".map-search");
  const [input, list] = [form.elements.q, form.querySelector(".map-found")];
  const line = (text) => Object.assign(document.createElement("p"), { textContent: text });
  let timer;
  let latest = 0;

  function close() {
    clearTimeout(timer);
    latest++;
    list.replaceChildren();
  }

  // False if the user has typed on since.
  async function find() {
    clearTimeout(timer);
    const number = ++latest;
    if (!list.children.length && input.value.trim()) list.append(line(form.dataset.loading));
    const html = await fetch(`/map/found?${new URLSearchParams(new FormData(form))}`).then((answer) => (answer.ok ? answer.text() : null), () => null);
    if (number !== latest) return false;
    if (html === null) list.replaceChildren(line(form.dataset.failed));
    else list.innerHTML = html.trim(); // the server's own template, in which ids are escaped
    return true;
  }

  input.addEventListener("input", () => {
    clearTimeout(timer);
    timer = setTimeout(find, PAUSE_MS);
  });
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (!(await find())) return;
    // An id that several things have is left for the user to choose.
    const links = [...list.querySelectorAll("a")];
    const whole = links.filter((link) => link.querySelector("b").textContent.toLowerCase() === input.value.trim().toLowerCase());
    if (whole.length === 1 || links.length === 1) links[0].click();
    else links[0]?.focus();
  });
  form.addEventListener("keydown", (event) => {
    const stops = [input, ...list.querySelectorAll("a")];
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (step) {
      event.preventDefault();
      stops[stops.indexOf(event.target) + step]?.focus();
    } else if (event.key === "Escape") {
      close();
      input.focus();
    }
  });
  document.addEventListener("click", ({ target }) => {
    if (!form.contains(target) || target.closest("[data-select]")) close();
  });
})();
