"""Small models written by hand, and plain EPANET to run them, with none of our code in between."""

from types import SimpleNamespace

import epanet
import numpy as np
import pandas as pd
from epanet_plus import EpanetConstants as EN

M3_PER_H = {EN.EN_GPM: 0.2271247, EN.EN_CFS: 101.9406, EN.EN_LPS: 3.6, EN.EN_CMH: 1.0}
# Every kind of link, with controls of every kind, rules and patterns. {c} is the roughness.
EVERYTHING = {
    "junctions": "A 10 5 day|B 12 8 day|C 5 4|D 5 6|E 8 3|F 8 -2|G 6 5|H 6 2|I 4 3|J 4 2|K 0",
    "reservoirs": "R 30 tide",
    "tanks": "T 55 3 0.5 6 8 0 shape",
    "pipes": "1 A B 500 200 {c}|2 B T 300 150 {c}|3 A E 400 150 {c} 2 CV|4 C D 300 100 {c}|5 E F 200 100 {c}"
    "|6 G H 200 100 {c}|7 B H 900 60 {c}|8 R K 10 300 {c}|9 B F 800 80 {c}",
    "pumps": "P K A HEAD lift PATTERN speed",
    "valves": "V1 B C 100 PRV 25|V2 E G 100 PSV 40|V3 D I 80 PBV 3|V4 A D 80 FCV 2|V5 H J 80 TCV 40"
    "|V6 F J 80 GPV loss|V7 F H 80 PCV 40 5",
    "curves": "lift 70 35|shape 0 0|shape 3 100|shape 6 350|loss 0 0|loss 20 6",
    "patterns": "day 0.5 1 1.6 1.2 0.8|tide 1 1.02 0.97|speed 1 1 0.95 1.05",
    "controls": "LINK 7 CLOSED AT TIME 3|LINK 7 OPEN AT CLOCKTIME 1 PM|LINK 9 CLOSED IF NODE T ABOVE 5",
    "rules": "RULE 1|IF TANK T LEVEL > 4|THEN VALVE V1 SETTING IS 20|ELSE VALVE V1 SETTING IS 28",
    "emitters": "D 0.3|J 0.1",
    "leakage": "1 2 0.01|2 3 0.02|6 0 0.05",
    "times": "DURATION 14|PATTERN TIMESTEP 2:00|START CLOCKTIME 6 AM",
}


def inp(**sections):
    """Lines are separated by `|`. Flows are in m3/h unless the options say otherwise."""
    sections["options"] = "UNITS CMH|" + sections.get("options", "")
    nodes_first = sorted(sections, key=lambda name: name not in ("junctions", "reservoirs", "tanks"))
    return "".join(f"[{name.upper()}]\n{sections[name].replace('|', chr(10))}\n" for name in nodes_first)


def write_inp(folder, name="model.inp", **sections):
    path = folder / name
    path.write_text(inp(**sections), encoding="utf-8")
    return path


def hazen_williams_m(flow_m3_per_h, length_m, diameter_mm, c):
    return 10.667 * length_m * (flow_m3_per_h / 3600 / c) ** 1.852 / (diameter_mm / 1000) ** 4.871


def plain_epanet(path, prepare=None, each_step=None):
    """Heads in m, flows and outflows in m3/h, and EPANET's code, at every step.

    `prepare(call)` changes the open model. `each_step(call)` follows each solve, and returns True to solve again.
    """
    handle = epanet.EN_createproject()[1]

    def call(function, *arguments):
        code, *results = getattr(epanet, "EN_" + function)(handle, *arguments)
        assert code < 100, (function, code)
        return results[0] if len(results) == 1 else results

    try:
        call("open", str(path), str(path) + ".rpt", "")
        units = call("getflowunits")
        metres = 0.3048 if units < EN.EN_LPS else 1.0
        call("setstatusreport", 0)
        if prepare:
            prepare(call)
        nodes = [call("getnodeid", n + 1) for n in range(call("getcount", EN.EN_NODECOUNT))]
        links = [call("getlinkid", n + 1) for n in range(call("getcount", EN.EN_LINKCOUNT))]
        elevation = np.array(call("getnodevalues", EN.EN_ELEVATION))
        call("openH")
        call("initH", 0)
        head, flow, outflow, emitted, codes = {}, {}, {}, {}, {}
        while True:
            code, time_s = epanet.EN_runH(handle)
            if each_step and each_step(call):
                continue
            codes[time_s], head[time_s] = code, np.array(call("getnodevalues", EN.EN_HEAD))
            flow[time_s] = np.array(call("getlinkvalues", EN.EN_FLOW))
            outflow[time_s] = np.array(call("getnodevalues", EN.EN_DEMAND))
            emitted[time_s] = np.array(call("getnodevalues", EN.EN_EMITTERFLOW))
            if code >= 100 or not call("nextH"):
                break
        call("closeH")
    finally:
        epanet.EN_close(handle)
        epanet.EN_deleteproject(handle)

    def frame(rows, columns):
        return pd.DataFrame(np.array(list(rows.values())), list(rows), columns)

    return SimpleNamespace(
        head=frame(head, nodes) * metres,
        pressure=(frame(head, nodes) - elevation) * metres,
        flow=frame(flow, links) * M3_PER_H[units],
        outflow=frame(outflow, nodes) * M3_PER_H[units],
        emitted=frame(emitted, nodes) * M3_PER_H[units],
        codes=pd.Series(codes),
    )
