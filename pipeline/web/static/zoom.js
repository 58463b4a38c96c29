// Zooming: a drag across a chart, a link, a key or the dates change the address, and the page's content is fetched again.
(() => {
  const HOUR_MS = 3.6e6;
  const LEAST_DRAG_PX = 8;
  const LEAST_MS = HOUR_MS / 6;
  const MOST_HOURS_WITH_TIMES = 48; // a longer selection is of whole days
  const main = document.querySelector("main");
  let loading, drag;
  let shown = location.search;

  async function show(address, isNew) {
    loading?.abort();
    const { signal } = (loading = new AbortController());
    main.setAttribute("aria-busy", "true");
    let page;
    try {
      const answer = await fetch(address, { signal });
      if (answer.ok) page = new DOMParser().parseFromString(await answer.text(), "text/html");
    } catch {
      if (signal.aborted) return;
    }
    main.removeAttribute("aria-busy");
    if (!page) return location.assign(address); // which shows what went wrong
    if (isNew) history.pushState(null, "", address);
    shown = location.search;
    swap(page);
  }

  // What lies above the charts may change in height, so the first chart is held where it was.
  function swap(page) {
    const top = () => main.querySelector(".plot[data-zone]")?.getBoundingClientRect().top;
    const [before, scrolled, focused] = [top(), scrollY, document.activeElement.id];
    main.replaceChildren(...page.querySelector("main").childNodes);
    document.querySelector("footer [name=back]").value = location.pathname + location.search;
    main.dispatchEvent(new CustomEvent("dmatwin:content", { bubbles: true }));
    scrollTo(0, scrolled);
    if (scrolled > 0) scrollBy(0, top() - before || 0);
    if (focused) document.getElementById(focused)?.focus({ preventScroll: true });
  }

  // As "2025-03-30T14:05+02:00", on the clock of `timeZone`.
  function clockText(ms, timeZone) {
    const minute = Math.floor(ms / 6e4) * 6e4;
    const local = new Date(minute).toLocaleString("sv-SE", { timeZone }).replace(" ", "T").slice(0, 16);
    const ahead = Date.parse(`${local}Z`) - minute;
    return `${local}${ahead < 0 ? "-" : "+"}${new Date(Math.abs(ahead)).toISOString().slice(11, 16)}`;
  }

  function zoomTo(plot, shares) {
    const [left, right] = plot.dataset.range.split(" ").map(Number);
    const [start, end] = shares.map((share) => Math.round((left + share * (right - left)) * HOUR_MS));
    const text = (ms) => clockText(ms, plot.dataset.zone);
    const isDays = end - start > MOST_HOURS_WITH_TIMES * HOUR_MS;
    const address = new URL(location);
    address.searchParams.set("from", isDays ? text(start).slice(0, 10) : text(start));
    address.searchParams.set("to", isDays ? text(end - 1).slice(0, 10) : text(Math.max(end, start + LEAST_MS)));
    show(address, true);
  }

  function draggedShares({ clientX }) {
    const box = drag.plot.getBoundingClientRect();
    return [drag.x, clientX].map((x) => Math.min(Math.max((x - box.left) / box.width, 0), 1)).sort((a, b) => a - b);
  }

  function endDrag() {
    drag?.selection.remove();
    drag = undefined;
  }

  main.addEventListener("pointerdown", ({ target, button, clientX }) => {
    const plot = target.closest(".plot[data-zone]");
    endDrag();
    if (!plot || button !== 0 || target.closest("a[href]")) return;
    drag = { plot, x: clientX, selection: Object.assign(document.createElement("div"), { className: "selection" }) };
  });
  document.addEventListener("pointermove", (event) => {
    if (!drag) return;
    const [start, end] = draggedShares(event);
    drag.selection.style.cssText = `left: ${100 * start}%; width: ${100 * (end - start)}%`;
    drag.plot.append(drag.selection);
  });
  document.addEventListener("pointerup", (event) => {
    if (drag && Math.abs(event.clientX - drag.x) >= LEAST_DRAG_PX) zoomTo(drag.plot, draggedShares(event));
    endDrag();
  });
  document.addEventListener("pointercancel", endDrag);

  main.addEventListener("click", (event) => {
    const link = event.target.closest(".zoom a");
    if (!link || event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    show(link.href, true);
  });
  main.addEventListener("submit", (event) => {
    if (!event.target.closest(".zoom-dates")) return;
    event.preventDefault();
    show(`${location.pathname}?${new URLSearchParams(new FormData(event.target))}`, true);
  });
  document.addEventListener("keydown", ({ key, target, ctrlKey, metaKey, altKey }) => {
    if (key === "Escape") endDrag();
    if (ctrlKey || metaKey || altKey || target.closest("input, select, textarea")) return;
    [...main.querySelectorAll(".zoom a")].find((link) => link.dataset.key === (key === "=" ? "+" : key))?.click();
  });

  addEventListener("popstate", () => {
    if (location.search !== shown) show(location.href, false);
  });
})();
