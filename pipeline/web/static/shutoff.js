// The map of a shut-off, and the button that prints its page.
document.querySelector("[data-print]").addEventListener("click", () => print());

async function drawShutoff(element) {
  const [chosen, shutoff] = [element.dataset.place, element.dataset.shutoff].map((text) => JSON.parse(text));
  const { frame, map, canvas, legend } = await openNetwork(element.querySelector(".map-network"));
  canvas.marks = { chosen, shutoff };
  const places = [...shutoff.segment, ...shutoff.valves.map(({ link }) => link)].map((link) => ({ link }));
  const bounds = canvas.boundsOf(places);
  if (bounds) map.fitBounds(bounds, { animate: false });
  canvas.draw();
  showLegend(frame, "", legend());
}
document.querySelectorAll(".shutoff-map").forEach(drawShutoff);
