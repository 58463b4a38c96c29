"""The drawing as an EPANET input file, and its isolation valves as a table."""

import csv
import io
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from unicodedata import normalize

import numpy as np
import shapely

from pipeline.gis.drawing import Drawing, Link
from pipeline.gis.fittings import OnPipe
from pipeline.gis.layers import Plane
from twin.arrays import Floats

TITLE = "Built from GIS layers by dmatwin"
_LONGEST_ID = 31  # EPANET's
_SHORTEST_PIPE_M = 0.1  # EPANET refuses a length of zero
_CHECK_VALVE_C = 140


def _word(text: str) -> str:
    """With nothing that EPANET, WNTR or a spreadsheet would take for syntax."""
    bare = normalize("NFKD", text).encode("ascii", "ignore").decode()
    return re.sub(r"[^\w.~/-]+", "_", bare).strip("_").lstrip("-")


def unique_ids(wanted: Sequence[str]) -> list[str]:
    """The first to want an id has it. The others, such as the later pieces of a split pipe, get _2, _3 and so on."""
    words = [_word(text)[:_LONGEST_ID] or "unnamed" for text in wanted]
    taken, count, ids = set(words), defaultdict[str, int](int), []
    for word in words:
        name = word
        count[word] += 1
        while count[word] > 1 and (name := f"{word[: _LONGEST_ID - 8]}_{count[word]}") in taken:
            count[word] += 1
        taken.add(name)
        ids.append(name)
    return ids


class ModelText:
    def __init__(self, drawing: Drawing, plane: Plane) -> None:
        self._drawing, self._plane = drawing, plane
        named = {store.node: store.id for store in drawing.stores}
        self.junctions = sorted(set(drawing.ends().ravel().tolist()).difference(named))
        named |= {node: drawing.node_ids[node] for node in self.junctions if node in drawing.node_ids}
        named |= {node: self._id_by_place(node) for node in self.junctions if node not in named}
        self.node_id = dict(zip(named, unique_ids(list(named.values())), strict=True))
        links = sorted(drawing.links, key=lambda link: link.kind == "pipe")  # a meter or logger names a valve by its id
        self.link_id = dict(zip(links, unique_ids([link.id for link in links]), strict=True))

    def _id_by_place(self, node: int) -> str:
        """A running number would pass to another node in the next build, and take a logger or a customer with it."""
        x, y = (self._drawing.nodes[node] / self._plane.metres_per_unit).tolist()
        return f"J{round(x)}_{round(y)}"

    def _xy(self, xy_m: Iterable[float]) -> list[str]:
        return [f"{value / self._plane.metres_per_unit:.3f}" for value in xy_m]

    def inp(self, elevation_m: Floats, demand_m3_per_h: Floats) -> str:
        drawing, node_id, crs = self._drawing, self.node_id, self._plane.crs
        rows: dict[str, list[str]] = defaultdict(list)
        rows["TITLE"] += [TITLE] + [f"crs: {crs}"] * bool(crs and "[" not in crs)
        rows["JUNCTIONS"] = [f"{node_id[n]} {elevation_m[n]:.3f} {demand_m3_per_h[n]:.6g}" for n in self.junctions]
        for store in drawing.stores:
            if store.is_tank:
                sizes = (
                    store.floor_m,
                    store.head_m - store.floor_m,
                    store.min_level_m,
                    store.max_level_m,
                    store.diameter_m,
                )
                rows["TANKS"].append(f"{node_id[store.node]} {' '.join(f'{size:.3f}' for size in sizes)} 0")
            else:
                rows["RESERVOIRS"].append(f"{node_id[store.node]} {store.head_m:.3f}")
        for link, length_m in zip(drawing.links, shapely.length(drawing.lines()).tolist(), strict=True):
            for section, row in self._link_rows(link, max(length_m, _SHORTEST_PIPE_M)):
                rows[section].append(f"{'LINK ' * (section == 'TAGS')}{self.link_id[link]} {row}")
        rows["OPTIONS"] = ["UNITS CMH", "HEADLOSS H-W"]
        rows["TIMES"] = ["DURATION 24:00", "HYDRAULIC TIMESTEP 1:00"]
        rows["COORDINATES"] = [" ".join([name, *self._xy(drawing.nodes[n].tolist())]) for n, name in node_id.items()]
        order = (
            "TITLE JUNCTIONS RESERVOIRS TANKS PIPES PUMPS VALVES TAGS STATUS CURVES TIMES OPTIONS COORDINATES VERTICES"
        )
        return (
            "".join(f"[{name}]\n" + "\n".join(rows[name]) + "\n\n" for name in order.split() if rows[name]) + "[END]\n"
        )

    def _link_rows(self, link: Link, length_m: float) -> Iterable[tuple[str, str]]:
        """Each section that tells of the link, and what follows its id there."""
        ends, diameter_mm = f"{self.node_id[link.start]} {self.node_id[link.end]}", f"{1000 * link.diameter_m:.6g}"
        if link.kind in ("pipe", "CV"):
            status = "Closed" if link.is_closed else "CV" if link.kind == "CV" else "Open"
            roughness = _CHECK_VALVE_C if link.kind == "CV" else link.roughness
            yield "PIPES", f"{ends} {length_m:.2f} {diameter_mm} {roughness:.4g} 0 {status}"
        else:
            if link.kind == "pump":
                yield "PUMPS", f"{ends} HEAD {self.link_id[link]}"
                yield "CURVES", f"{link.flow_m3_per_h:.6g} {link.setting_m:.6g}"
            else:
                kind = "TCV" if link.kind == "isolation" else link.kind
                yield "VALVES", f"{ends} {diameter_mm} {kind} {np.nan_to_num(link.setting_m):.6g} 0"
            if link.is_closed or np.isnan(link.setting_m):
                yield "STATUS", "Closed" if link.is_closed else "Open"
        if link.tag and (tag := _word(link.tag)):
            yield "TAGS", tag
        for xy_m in link.xy_m[1:-1].tolist():
            yield "VERTICES", " ".join(self._xy(xy_m))

    def valves_csv(self, valves: Sequence[tuple[Link, OnPipe]]) -> str:
        text = io.StringIO()
        table = csv.writer(text, lineterminator="\n")
        table.writerow(["valve", "pipe", "node", "x", "y"])
        for name, (valve, place) in zip(unique_ids([valve.id for valve, _ in valves]), valves, strict=True):
            table.writerow([name, self.link_id[place.pipe], self.node_id[place.node], *self._xy(valve.xy_m[0])])
        return text.getvalue()
