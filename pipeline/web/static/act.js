// Alerts, repairs and planned work. Every form also works without this script.
const ROUGH_POSITION_M = 30; // Judgement: beyond this the nearest pipe may be in the next street
const POSITION_WAIT_MS = 20000;
const RESEND_WAIT_MS = 4000; // longer than a double click, and short enough to try again after a lost signal

const sentAt = new WeakMap();
document.addEventListener("submit", (event) => {
  const form = event.target;
  if (form.method !== "post") return;
  const isRepeated = Date.now() - (sentAt.get(form) ?? 0) < RESEND_WAIT_MS;
  if (isRepeated || (form.dataset.confirm && !confirm(form.dataset.confirm))) return event.preventDefault();
  sentAt.set(form, Date.now());
  form.setAttribute("aria-busy", "true");
});
// Going back may show the page just as it was left.
addEventListener("pageshow", () => {
  for (const form of document.forms) {
    sentAt.delete(form);
    form.removeAttribute("aria-busy");
  }
});

function setUpTicks(list) {
  const all = list.querySelector("[data-tick-all]");
  const count = list.querySelector("[data-count]");
  const boxes = [...list.querySelectorAll("[name=id]")];
  const show = () => {
    const ticked = boxes.filter((box) => box.checked).length;
    all.checked = ticked === boxes.length;
    all.indeterminate = ticked > 0 && !all.checked;
    count.textContent = count.dataset.count.replace("{count}", ticked);
    count.parentElement.hidden = !ticked;
  };
  all.parentElement.hidden = false;
  list.addEventListener("change", ({ target }) => {
    if (target === all) for (const box of boxes) box.checked = all.checked;
    show();
  });
  addEventListener("pageshow", show);
  show();
}

function setUpPosition(button) {
  const { form, dataset: words } = button;
  const status = button.nextElementSibling;
  const fillIn = ({ coords }) => {
    form.elements.latitude.value = coords.latitude.toFixed(6);
    form.elements.longitude.value = coords.longitude.toFixed(6);
    form.elements.x.value = form.elements.y.value = "";
    form.elements.latitude.closest("details").open = true;
    const distance = `${Math.ceil(coords.accuracy * words.perMetre)} ${words.unit}`;
    status.textContent = (coords.accuracy > ROUGH_POSITION_M ? words.rough : words.found).replace("{distance}", distance);
  };
  button.parentElement.hidden = false;
  button.addEventListener("click", () => {
    status.textContent = words.asking;
    const options = { enableHighAccuracy: true, timeout: POSITION_WAIT_MS };
    navigator.geolocation.getCurrentPosition(fillIn, () => (status.textContent = words.failed), options);
  });
}

function setUpNarrowing(search) {
  search.addEventListener("input", () => {
    const wanted = search.value.trim().toLowerCase();
    for (const box of search.form.querySelectorAll("[name=district]"))
      box.parentElement.hidden = !box.checked && !box.value.toLowerCase().includes(wanted);
  });
  search.addEventListener("keydown", (event) => event.key === "Enter" && event.preventDefault());
}

document.querySelectorAll(".alert-list:has([data-tick-all])").forEach(setUpTicks);
document.querySelectorAll("[data-narrow]").forEach(setUpNarrowing);
// A browser gives its position only to a page that came over TLS, or from its own machine.
if (isSecureContext && navigator.geolocation) document.querySelectorAll("[data-locate]").forEach(setUpPosition);
if (matchMedia("(max-width: 820px)").matches) document.querySelector("[data-fold-on-phone]")?.removeAttribute("open");
document.querySelector("#repair[open]")?.scrollIntoView({ block: "center" });
