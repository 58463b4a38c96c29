"""What the terminal shows after `init`."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from pipeline.console import print_table
from pipeline.proposal.start import Started
from pipeline.proposal.tables import Proposed
from schemas.errors import abridged

_ROWS_SHOWN = 40  # the file has all the guesses
_IDS_SHOWN = 6


def print_started(folder: Path, started: Started) -> None:
    proposal, added = started.proposal, started.added
    for kind, ids in proposal.parts.items():
        print(f"{kind}: {len(ids)}" + (f" ({abridged(ids, _IDS_SHOWN)})" if ids else ""))
    if zones := proposal.zones:
        print(f"\n{len(zones)} pressure zone{'s' * (len(zones) > 1)} with customers")
        rows = [
            (
                z.name,
                z.junctions,
                abridged(z.inlets, _IDS_SHOWN),
                abridged(z.outlets, _IDS_SHOWN),
                abridged(z.tanks, _IDS_SHOWN),
            )
            for z in zones[:_ROWS_SHOWN]
        ]
        print_table(("zone", "junctions", "in by", "out by", "tanks"), rows)
    _section("Sources", [f"{one.name}: {_keys(one)}" for one in added["source"]])
    _section("Sensors", [f"{one.name}: {_keys(one)}" for one in added["sensor"] if not one.obstacle])
    _section("Districts", [f"{one.name}: {_keys(one)}" for one in added["district"]])
    left_out = defaultdict(list)
    for sensor in (one for one in added["sensor"] if one.obstacle):
        left_out[sensor.obstacle].append(sensor.name)
    _section("Tags left out", [f"{abridged(tags, 20)}: {obstacle}." for obstacle, tags in left_out.items()])
    tables = [started.top, *(table for own in added.values() for table in own if not table.obstacle)]
    # The guesses that hold balances back come first.
    tables[1:] = sorted(tables[1:], key=lambda table: "guessed" not in table.keys)
    guesses = [
        f"{table.name}{': ' * bool(table.name)}{key} = {table.keys[key]} ({evidence})"
        for table in tables
        for key, evidence in table.guesses.items()
    ]
    _section("Guesses to check, each marked GUESS where it is written", guesses)
    _section("For you to settle", proposal.advice)
    print()
    print("\n".join(f"Wrote {path}" for path in started.written) or f"There is nothing to add to {started.path}.")
    if any("guessed" in table.keys for table in tables):
        print("Balances stay provisional until you have checked the guesses and removed each `guessed`.")
    if started.has_districts:
        print(f"Next, run `dmatwin check {folder}` and `dmatwin run {folder}`.")
    elif proposal.series or added["source"]:
        print(
            f"No district is closed yet. Complete the sensors, or add exports, and run `dmatwin init {folder}` again."
        )
    else:
        print(f"Put your exports in {folder / 'inbox' / 'scada'}, then run `dmatwin init {folder}` again.")


def _section(title: str, lines: Sequence[str]) -> None:
    if lines:
        more = [f"and {len(lines) - _ROWS_SHOWN} more"] * (len(lines) > _ROWS_SHOWN)
        print(f"\n{title}", *(f"  {line}" for line in [*lines[:_ROWS_SHOWN], *more]), sep="\n")


def _keys(table: Proposed) -> str:
    shown = {
        key: abridged(value, _IDS_SHOWN) if isinstance(value, list) else value for key, value in table.keys.items()
    }
    shown.pop("guessed", None)
    return "; ".join(f"{value}" if key in ("kind", "measures") else f"{key} {value}" for key, value in shown.items())
