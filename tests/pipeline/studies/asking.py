"""Small models whose answers can be worked out by hand, and a way to ask for a study's JSON."""

import json

from tests.support import dmatwin

# R, at 100 m, feeds V; then 1 km of 100 mm to A and 1 km of 80 mm to B. Use doubles from 08:00 to 20:00.
STREET = """
[JUNCTIONS]
IN 20 0
OUT 20 0
A 20 10 DAY
B 30 5 DAY
[RESERVOIRS]
R 100
[PIPES]
FEED R IN 10 300 130
PA OUT A 1000 100 130
PB A B 1000 80 130
[VALVES]
V IN OUT 150 PRV 60 0
[PATTERNS]
DAY 1 1 1 1 1 1 1 1 2 2 2 2 2 2 2 2 2 2 2 2 1 1 1 1
[COORDINATES]
R 0 0
IN 1 0
OUT 2 0
A 10 2
B 20 0
[OPTIONS]
Units CMH
Headloss H-W
"""
LEAKS = "[EMITTERS]\nA 0.05\nB 0.05\n[OPTIONS]\nEmitter Exponent 1\n"


def loss_m(flow_m3_per_h, length_m, diameter_mm, c=130):
    return 10.667 * length_m * (flow_m3_per_h / 3600 / c) ** 1.852 / (diameter_mm / 1000) ** 4.871


def street_loss_m(load):
    return loss_m(15 * load, 1000, 100) + loss_m(5 * load, 1000, 80)


def written(folder, text, name="model.inp"):
    path = folder / name
    path.write_text(text, encoding="utf-8")
    return path


def ask(*arguments):
    outcome = dmatwin("study", *arguments, "--format", "json")
    assert outcome.status == 0, outcome.err
    return json.loads(outcome.out)


def refusal(*arguments):
    outcome = dmatwin("study", *arguments)
    assert (outcome.status, outcome.out) == (2, ""), outcome
    return outcome.err


def column(rows, key):
    return [row[key] for row in rows]
