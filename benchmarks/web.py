"""How soon `dmatwin serve` answers on loopback, to one user and to ten at once, and in how much memory.

    python -m benchmarks.web FOLDER

An empty FOLDER gets the city, with three days. Each request is for a district, and a thing in it, drawn at random, so
little but the site's own summaries is answered from memory. The reference is a static file from the same server.
"""

import argparse
import random
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import date
from pathlib import Path

import httpx
import numpy as np
import psutil

from benchmarks.city import write_city
from benchmarks.measure import dmatwin
from pipeline.lake import read_lake
from pipeline.site.folder import open_site
from pipeline.site.groups import network_files
from pipeline.web.visits.visit import address
from twin.hydraulics.inp import read_model_text

USERS = 10
ROUNDS = 5  # times that one user opens each view
REFERENCE = "a static file"


def views(folder: Path) -> list[dict[str, str]]:
    """For each district that has meters, the address of each view."""
    site = open_site(folder)
    with read_lake(site) as lake:
        days = lake.days("node_results")
        places = lake.rows(f"""SELECT district, min(node), min(meter_id) FROM {lake.table("meter_places")}
            WHERE district NOT NULL AND node NOT NULL GROUP BY ALL ORDER BY ALL""")
    paths, districts_of = network_files(site.on(days[-1]), [])
    models = {name: paths[group] for group, names in districts_of.items() for name in names}
    draw, by_district = random.Random(0), []
    for district, node, meter in places:
        pipe = draw.choice(list(read_model_text(models[district]).rows("PIPES")))[0]
        sensor = site.settings.district[district].inflows[0]
        by_district.append(_addresses(district, sensor, node, meter, pipe, draw.choice(days)))
    return by_district


def _addresses(district: str, sensor: str, node: str, meter: str, pipe: str, day: date) -> dict[str, str]:
    return {
        REFERENCE: "/static/app.js",
        "morning": "/",
        "a district": address("/district", name=district),
        "a district, zoomed to a day": address("/district", name=district, from_=day, to=day),
        "a sensor's samples": address("/series", kind="sensor", id=sensor, district=district),
        "a customer meter": address("/series", kind="meter", id=meter, district=district),
        "origin of real losses": address("/origin", name=district, term="real_losses"),
        "origin for a day": address("/origin", name=district, from_=day, to=day),
        "origin of metered consumption": address("/origin", name=district, term="billed_metered"),
        "a meter's files": address("/origin/readings", kind="meter", id=meter, district=district),
        "map": address("/map", district=district),
        "its shapes": address("/map/shapes", district=district),
        "its pressures": address("/map/layer", district=district, layer="pressure"),
        "its flows": address("/map/layer", district=district, layer="flow"),
        "a node on it": address("/map/panel", district=district, select=f"node:{node}"),
        "finding an id": address("/map/found", district=district, q=meter),
        "a shut-off": address("/shutoff", district=district, pipe=pipe),
        "alerts": "/alerts",
        "months": "/months",
        "a month": address("/month", period=f"{day:%Y-%m}"),
        "studies": address("/studies", district=district),
        "data quality": "/data",
        "runs": "/runs",
        "set-up": "/setup",
    }


@contextmanager
def served(site: Path) -> Iterator[tuple[psutil.Popen, str]]:
    command = [sys.executable, "-c", "from pipeline.cli.main import main; main()", "serve", site, "--port", "0"]
    server = psutil.Popen(command, stdout=subprocess.PIPE, text=True)
    try:
        yield server, server.stdout.readline().strip()
    finally:
        server.terminate()
        server.wait()


def browse(printed: str, by_district: list[dict[str, str]], seed: int, rounds: int) -> list[tuple[str, float]]:
    """One user, who asks for the next view as soon as the last has come. Gives the seconds that each took."""
    draw, times = random.Random(seed), []
    with httpx.Client(base_url=printed.partition("/?")[0], timeout=300, trust_env=False) as client:
        client.get(printed)
        for _ in range(rounds):
            for name in draw.sample(list(by_district[0]), len(by_district[0])):
                start = time.perf_counter()
                client.get(draw.choice(by_district)[name]).raise_for_status()
                times.append((name, time.perf_counter() - start))
    return times


def by_view(times: list[tuple[str, float]]) -> dict[str, list[float]]:
    grouped = defaultdict(list)
    for name, seconds in times:
        grouped[name].append(seconds)
    return grouped


def main(site: Path) -> None:
    if not site.exists() or not any(site.iterdir()):
        write_city(site, days=3)
        dmatwin("run", site)
    by_district, peak_bytes = views(site), 0
    with served(site) as (server, printed), ThreadPoolExecutor(USERS) as pool:
        first = by_view(browse(printed, by_district, 0, 1))
        alone = by_view(browse(printed, by_district, 1, ROUNDS))
        users = [pool.submit(browse, printed, by_district, 2 + n, 2) for n in range(USERS)]
        while not all(user.done() for user in users):
            peak_bytes = max(peak_bytes, server.memory_info().rss)
            time.sleep(0.05)
        together = by_view([pair for user in users for pair in user.result()])
    print("| view | first | one user: median | slowest | against the file | ten users: median | 95th percentile |")
    print("|---" * 7 + "|")
    for name in by_district[0]:
        one, ten = alone[name], together[name]
        ratio = np.median(one) / np.median(alone[REFERENCE])
        cells = [f"{seconds:.2f} s" for seconds in (first[name][0], np.median(one), max(one))] + [f"{ratio:.0f}"]
        print(f"| {name} | {' | '.join(cells)} | {np.median(ten):.2f} s | {np.percentile(ten, 95):.2f} s |")
    print(f"\nThe server's peak memory was {peak_bytes / 1e9:.2f} GB.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    main(parser.parse_args().folder)
