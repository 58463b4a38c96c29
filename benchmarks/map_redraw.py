"""How long the web application's map takes to draw again, in Chromium with no graphics card.

    python -m benchmarks.map_redraw SITE

SITE has been run. `write_city(folder, meters=2000, districts=1, nodes=10_000)` writes one with a large model.
"""

import argparse
import shutil
from pathlib import Path

from playwright.sync_api import CDPSession, Page, sync_playwright

from tests.web import serving, tab_on

_DRAWINGS = 12
_OPEN = """async ([name, zoom]) => {
  window.opened?.map.remove();
  const { map, canvas, addresses } = (window.opened = await openNetwork(document.querySelector(".map-network")));
  canvas.layer = await (await fetch(`${addresses.shapes.replace("shapes", "layer")}&layer=${name}`)).json();
  canvas.layer.legend.forEach((entry, n) =>
    Object.assign(entry, { colour: `hsl(${40 * n} 60% 50%)`, width: 2 + 0.9 * n, growth: 0 }));
  map.setZoom(map.getZoom() + zoom, { animate: false });
}"""
_DRAW = """async ([method, count]) => {
  for (let hour = 0; hour < count; hour++) {
    opened.canvas.hour = hour;
    opened.canvas[method]();
    await new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
  }
}"""


def drawing_ms(tab: Page, session: CDPSession, method: str) -> float:
    """The CPU time of the page's thread, up to the frame that shows the drawing."""

    def used_s() -> float:
        metrics = session.send("Performance.getMetrics")["metrics"]
        return float(next(metric["value"] for metric in metrics if metric["name"] == "ThreadTime"))

    before_s = used_s()
    tab.evaluate(_DRAW, [method, _DRAWINGS])
    return 1000 * (used_s() - before_s) / _DRAWINGS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("site", type=Path)
    site = parser.parse_args().site
    with serving(site) as address, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-gpu"])
        with tab_on(browser, address) as tab:
            tab.route("**/static/map.js", lambda route: route.fulfill(body="", content_type="text/javascript"))
            tab.goto("/map")
            session = tab.context.new_cdp_session(tab)
            session.send("Performance.enable")
            print("layer     zoom  another hour, ms  another view, ms")
            for layer in ("pressure", "flow"):
                for zoom in (0, 2):
                    tab.evaluate(_OPEN, [layer, zoom])
                    hour_ms, view_ms = (drawing_ms(tab, session, method) for method in ("draw", "drawAll"))
                    print(f"{layer:9} {zoom:+4} {hour_ms:17.0f} {view_ms:17.0f}")


if __name__ == "__main__":
    main()
