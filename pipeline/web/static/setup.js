// The set-up's uploads, and small helps for its forms.
{
  const POLL_MS = 1000;

  async function fetchedPage() {
    const response = await fetch(location.href);
    return new DOMParser().parseFromString(await response.text(), "text/html");
  }

  // Resolves to the server's problem with the file, or to nothing. Only XMLHttpRequest tells of an upload's progress.
  function send(file, progress, failed) {
    return new Promise((resolve) => {
      const request = new XMLHttpRequest();
      request.open("POST", `/setup/upload?${new URLSearchParams({ name: file.name })}`);
      request.responseType = "json";
      request.upload.addEventListener("progress", ({ loaded, total }) => (progress.value = total && loaded / total));
      request.addEventListener("loadend", () => resolve(request.status === 200 ? "" : request.response?.problem || failed));
      request.send(file);
    });
  }

  async function upload(drop, files) {
    const { mostBytes, tooLarge, failed } = drop.dataset;
    const buttons = document.querySelectorAll(".send button"); // leaving the page would break the upload off
    for (const button of buttons) button.disabled = true;
    for (const file of files) {
      const item = drop.querySelector("ul").appendChild(document.createElement("li"));
      const progress = document.createElement("progress");
      item.append(`${file.name} `, progress);
      const problem = file.size > Number(mostBytes) ? tooLarge : await send(file, progress, failed);
      if (problem) progress.replaceWith(`— ${problem}`);
      else item.remove();
    }
    for (const button of buttons) button.disabled = false;
    document.getElementById("waiting").replaceWith((await fetchedPage()).getElementById("waiting"));
  }

  for (const drop of document.querySelectorAll(".drop")) {
    const input = drop.querySelector("input");
    input.addEventListener("change", async () => {
      await upload(drop, [...input.files]);
      input.value = "";
    });
    // On the whole page, or a file that just misses would replace it.
    for (const type of ["dragover", "dragleave", "drop"]) {
      document.addEventListener(type, (event) => {
        if (!event.dataTransfer.types.includes("Files")) return;
        event.preventDefault();
        drop.classList.toggle("over", type === "dragover");
        if (type === "drop") upload(drop, [...event.dataTransfer.files]);
      });
    }
  }

  const zone = document.querySelector("[action='/setup/begin'] [name=timezone]");
  if (zone && !zone.value) zone.value = Intl.DateTimeFormat().resolvedOptions().timeZone;

  // What a file holds decides which questions follow.
  for (const choice of document.querySelectorAll("select:is([name=use], [name=like], [name=date_order], [name=decimal])")) {
    const again = choice.form.querySelector("[data-show-again]");
    let isByKey = false; // arrow keys change a list at each step, so there the button is left to the user
    choice.addEventListener("keydown", () => (isByKey = true));
    choice.addEventListener("pointerdown", () => (isByKey = false));
    choice.addEventListener("change", () => isByKey || again?.click());
  }

  for (const card of document.querySelectorAll(".tag")) {
    const series = card.querySelector("[name$='.series']");
    const unit = card.querySelector("[data-unit]");
    const offerUnits = () => {
      for (const option of unit.querySelectorAll("[data-for]")) {
        option.hidden = option.disabled = series.value !== "" && !option.dataset.for.split(" ").includes(series.value);
        if (option.hidden && option.selected) unit.value = "";
      }
      unit.required = series.value !== "nothing";
    };
    series.addEventListener("change", offerUnits);
    offerUnits();
  }

  document.addEventListener("click", ({ target }) => {
    if (!target.matches("[data-one-more]")) return;
    const last = [...target.parentElement.querySelectorAll("input")].at(-1);
    const another = last.cloneNode();
    another.value = "";
    last.after(another);
    another.focus();
  });

  document.querySelector(".when [name=day]")?.addEventListener("input", ({ target }) => {
    target.form.elements.when.value = "date";
  });

  const waiting = document.querySelector("[data-waiting]");
  let isLeaving = false; // saving or discarding removes the draft, and a reload would then show that it is gone
  document.addEventListener("submit", () => (isLeaving = true));
  async function poll() {
    const now = await fetchedPage().then((page) => page.querySelector("[data-waiting]"), () => waiting);
    if (now?.textContent === waiting.textContent) setTimeout(poll, POLL_MS);
    else if (!isLeaving) location.reload();
  }
  if (waiting) setTimeout(poll, POLL_MS);
}
