// Keeps a job's page up to date until the job ends. It goes on asking while the server is being restarted.
const ASK_EVERY_MS = 1000;

async function followJob() {
  const shown = document.querySelector(".job");
  if (shown?.dataset.state !== "running") return;
  try {
    const answer = await fetch(location.href);
    const page = new DOMParser().parseFromString(await answer.text(), "text/html");
    // The last state, or a refusal, is a page of its own, which a screen reader then announces.
    if (page.querySelector(".job")?.dataset.state !== "running") return location.reload();
    shown.replaceChildren(...page.querySelectorAll(".job > :not(noscript)"));
  } catch {
    shown.querySelector("small").textContent = shown.dataset.lost;
  }
  setTimeout(followJob, ASK_EVERY_MS);
}
setTimeout(followJob, ASK_EVERY_MS);
