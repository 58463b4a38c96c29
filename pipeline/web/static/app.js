// What every page needs. A script that swaps in new content sends "dmatwin:content" from the new element.
function applyStyles(root) {
  for (const element of root.querySelectorAll("[data-style]")) element.style.cssText = element.dataset.style;
}
applyStyles(document);
document.addEventListener("dmatwin:content", ({ target }) => applyStyles(target));

document.addEventListener("click", ({ target }) => {
  if (target.closest("[data-back]")) history.back();
});

// An action's message is shown once, so its key is left out of an address that the user may pass on.
if (new URLSearchParams(location.search).has("done")) {
  const address = new URL(location);
  address.searchParams.delete("done");
  history.replaceState(null, "", address);
}
