"""How long the web application's map takes to draw again, in Chromium with no graphics card.

    python -m benchmarks.map_redraw SITE

SITE has been run. `write_city(folder, meters=2000, districts=1, nodes=10_000)` writes one with a large model.
"""

import argparse
import shutil
from pathlib import Path

from playwright.sync_api import sync_playwright

from tests.web import serving, tab_on

# Copying a pixel makes the browser finish what it was asked to draw.
_MEASURE = """async ([layer, zoom]) => {
  const element = document.querySelector(".map-network");
  const { map, canvas, addresses } = await openNetwork(element);
  canvas.layer = await (await fetch(`${addresses.shapes.replace("shapes", "layer")}&layer=${layer}`)).json();
  canvas.layer.legend.forEach((entry, n) =>
    Object.assign(entry, { colour: `hsl(${40 * n} 60% 50%)`, width: 2 + 0.9 * n, growth: 0 }));
  map.setZoom(map.getZoom() + zoom, { animate: false });
  const median = (draw) => Array.from({ length: 15 }, (_, hour) => {
    const start = performance.now();
    canvas.hour = hour;
    draw();
    for (const sheet of element.querySelectorAll("canvas")) createImageBitmap(sheet, 0, 0, 1, 1);
    return performance.now() - start;
  }).sort((a, b) => a - b)[7];
  const times = [median(() => canvas.draw()), median(() => canvas.drawAll())];
  map.remove();
  return times;
}"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("site", type=Path)
    site = parser.parse_args().site
    with serving(site) as address, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-gpu"])
        with tab_on(browser, address) as tab:
            tab.route("**/static/map.js", lambda route: route.fulfill(body="", content_type="text/javascript"))
            tab.goto("/map")
            print("layer     zoom  another hour, ms  another view, ms")
            for layer in ("pressure", "flow"):
                for zoom in (0, 2):
                    hour_ms, view_ms = tab.evaluate(_MEASURE, [layer, zoom])
                    print(f"{layer:9} {zoom:+4} {hour_ms:17.0f} {view_ms:17.0f}")


if __name__ == "__main__":
    main()
