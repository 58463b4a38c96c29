"""Reads a table of period totals, a row a system, and writes their balances."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pipeline.console import log
from pipeline.readers.tables import Table, read_table
from pipeline.readers.words import plain
from pipeline.report.files import write_whole
from schemas.errors import InputError, SettingsError
from schemas.settings.site import District
from schemas.tables.results import TERMS
from schemas.units import KM_PER_MILE, M3_PER_ACRE_FT, M3_PER_GAL, M_PER_PSI
from twin.losses.audit import audit_balance, has_two_estimates
from twin.losses.indicators import ili_band, ili_is_valid, uarl_m3_per_day
from twin.losses.ledger import SIGNS, Ledger, all_terms, terms

# Judgement: a size cap far above any country's count of utilities, which still fits in memory and in a worksheet.
MAX_ROWS = 200_000
# A return has up to 25 rows for each system, and a worksheet holds a million.
MAX_RETURN_ROWS = 20_000
# Judgement: no real volume comes near this in any unit, and squaring it for a confidence limit cannot overflow.
_LARGEST_VALUE = 1e15
# Judgement: two statements of one quantity may each be rounded, so they agree if they are within this share.
_AGREEMENT_SHARE = 1e-3
# Judgement: a header at least this similar to an input's name, on difflib's scale of 0 to 1, is a misspelling of it.
_MISSPELLING_SIMILARITY = 0.8
_DEFAULT_DAYS = 365.0
_LINES_SHOWN = 8  # in a warning
_VOLUME_UNITS = {"m3": 1.0, "mgal": 1e6 * M3_PER_GAL, "acre_ft": M3_PER_ACRE_FT}
_GIVEN_TERMS = tuple(term for term in TERMS if term != "non_revenue")
_AUTHORISED = ("billed_metered", "billed_unmetered", "unbilled_metered", "unbilled_unmetered")
_SIGNED = ("storage_change", "apparent_losses", "real_losses")  # meters may over-register
_SIZES = ("mains_km", "connections", "pressure_m")

# Each column's quantity, and its factor to that quantity's unit.
_COLUMNS: dict[str, tuple[str, float]] = {
    **{f"{term}_{unit}": (term, factor) for term in _GIVEN_TERMS for unit, factor in _VOLUME_UNITS.items()},
    **{
        f"{term}{unit}_limit95_pct": (f"{term}_limit95_pct", 1.0)
        for term in _GIVEN_TERMS
        for unit in ("", *(f"_{unit}" for unit in _VOLUME_UNITS))
    },
    **{name: (name, 1.0) for name in ("days", "service_length_m", *_SIZES)},
    "mains_miles": ("mains_km", KM_PER_MILE),
    "pressure_psi": ("pressure_m", M_PER_PSI),
}
# These are read only for returns, so that a table may otherwise hold anything under such a name.
_RETURN_COLUMNS: dict[str, tuple[str, float]] = {
    **{name: (name, 1.0) for name in ("year", "population", "connection_length_m", "supply_pipe_l_per_connection_day")},
    **{
        f"{price}_per_{unit}": (f"{price}_per_m3", 1 / m3)
        for price in ("production_cost", "tariff")
        for unit, m3 in (("m3", 1.0), ("kgal", 1e3 * M3_PER_GAL))
    },
}
_LEAST_LIMIT95_PCT = 0.2  # Judgement: the best bulk meters reach this on a test rig
_TEXT_COLUMNS = ("name", "supply_zone")
_WARNINGS = {
    "billed_metered_blank": "billed metered consumption is blank, and is taken as none",
    "apparent_losses_blank": "apparent losses are blank, so real losses include them",
    "limits_partial": "some volumes have no confidence limit and count as exact, so the result's limits are too narrow",
    "limit_implausible": "system input's confidence limit is too narrow for any meter. For 2%, write 2: a cell that a "
    "spreadsheet shows as 2% holds 0.02",
    "real_losses_not_weighed": "the real losses given are left aside, as they or system input have no confidence limit",
    "negative_losses": "real losses are negative, so some input is wrong",
}


@dataclass(frozen=True)
class Audit:
    rows: pd.DataFrame
    failures: list[str]  # one for each row that was left out
    # For the returns: each row's quantities as they were given, and its closed balance.
    inputs: list[tuple[dict[str, Any], Ledger]] = field(default_factory=list)


class _BadRowError(Exception):
    """Says what is wrong and its cure; the caller adds the place."""


def audit_file(path: Path, output: Path, returns: Sequence[str] = ()) -> Audit:
    """Write the balance of each good row of `path` to `output`. If no row is good, nothing is written."""
    if not path.is_file():
        raise SettingsError(f"{path} is not a file. Name a table of period totals.")
    if output.is_dir() or (output.exists() and output.samefile(path)):
        raise SettingsError(f"--output {output} is the input or a folder. Name a new .csv or .xlsx file.")
    if output.suffix.lower() in (".xls", ".ods", ".json", ".parquet", ".gz", ".zip"):
        raise SettingsError(f"--output {output}: the result is CSV or xlsx. End its name in .csv or .xlsx.")
    if returns and output.suffix.lower() != ".xlsx":
        raise SettingsError(f"--output {output}: returns are sheets of a workbook. End its name in .xlsx.")
    failures: list[str] = []
    audit = _audit(_read(path, failures, bool(returns)), failures, bool(returns))
    if len(audit.rows):
        _write(audit, output, returns)
    return audit


def _read(path: Path, failures: list[str], for_returns: bool) -> Table:
    names = [*_COLUMNS, *_RETURN_COLUMNS, "supply_zone"] if for_returns else list(_COLUMNS)
    synonyms = {name: [name.replace("_m3", "_m³")] for name in names}
    table = read_table(path, {"name": (), **synonyms}, ["name"], failures)
    found = {_COLUMNS[name][0] for name in table.headers if name in _COLUMNS}
    for header in table.ignored:
        if cure := _misnamed(plain(header).replace(" ", "_"), found):
            raise InputError(f"{table.label}: the column '{header[:60]}' is not known. {cure}")
    if not found & {"system_input", "supplied"}:
        raise InputError(f"{table.label}: there is no column 'system_input_m3', _mgal or _acre_ft. Add one.")
    most = MAX_RETURN_ROWS if for_returns else MAX_ROWS
    if not 0 < len(table.frame) <= most:
        raise InputError(f"{table.label} has {len(table.frame):,} rows. Give from 1 to {most:,}, one a system.")
    if table.ignored:
        log.warning("%s: these columns are not read: %s.", table.label, ", ".join(table.ignored[:12]))
    return table


def _misnamed(key: str, found: set[str]) -> str | None:
    """The cure for a column that looks like an input. Left unread, its volume would be booked as leakage."""
    if key.startswith("import") and key.endswith(tuple(_VOLUME_UNITS)):
        return "Add imports to system input, and remove it."
    if key.endswith("limit95_m3"):  # a column of this command's own output
        return None
    absent = {quantity for quantity, _ in _COLUMNS.values()} - found
    if "system_input" in found:
        absent.discard("supplied")
    misspelt = get_close_matches(key, _COLUMNS, n=1, cutoff=_MISSPELLING_SIMILARITY)
    with_another_unit = [f"{term}_m3" for term in _GIVEN_TERMS if key.startswith(term)]
    meant = [name for name in misspelt + with_another_unit if _COLUMNS[name][0] in absent]
    return f"Did you mean '{meant[0]}'? Rename or remove it. Volumes end in _m3, _mgal or _acre_ft." if meant else None


def _audit(table: Table, failures: list[str], for_returns: bool) -> Audit:
    rows, inputs = [], []
    supply_zones = table.ids("supply_zone").fillna("").tolist() if "supply_zone" in table.headers else None
    lines_by_note: dict[str, list[int]] = defaultdict(list)
    for row, (name, cells, problem) in enumerate(_cells(table)):
        if problem:
            failures.append(problem)
            continue
        try:
            if not name:
                raise _BadRowError("'name' is blank. Name the system.")
            given: dict[str, Any] = _quantities(cells)
            balance, ledger = _balance(given)
        except _BadRowError as error:
            failures.append(f"{table.place(row)}{f' ({name[:60]})' if name else ''}: {error}")
            continue
        rows.append({"name": name} | balance)
        if for_returns:
            inputs.append((given | {"supply_zone": supply_zones[row] if supply_zones else ""}, ledger))
        for note in rows[-1]["notes"].split():
            lines_by_note[note].append(table.frame["line"].iat[row])
    for note, lines in lines_by_note.items():
        log.warning("%s, %s: %s.", table.label, _listed(lines), _WARNINGS[note])
    years = [given.get("year") for given, _ in inputs] if for_returns else [None] * len(rows)
    counts = Counter((row["name"], year) for row, year in zip(rows, years, strict=True))
    if repeated := [name for (name, _), count in counts.items() if count > 1]:
        log.warning(
            "%s: %d names are on several rows, such as '%s'. Each row is computed.",
            table.label,
            len(repeated),
            repeated[0],
        )
    return Audit(_with_indicators(pd.DataFrame(rows)) if rows else pd.DataFrame(), failures, inputs)


def _listed(lines: list[int]) -> str:
    shown = ", ".join(map(str, lines[:_LINES_SHOWN]))
    if len(lines) > _LINES_SHOWN:
        shown += f" and {len(lines) - _LINES_SHOWN:,} more"
    return f"lines {shown}" if len(lines) > 1 else f"line {shown}"


def _cells(table: Table) -> Iterator[tuple[str, dict[str, float], str | None]]:
    """Each row's name, its numbers by column, and the first cell that is not one."""
    parsed = {column: table.numbers(column) for column in table.headers if column not in _TEXT_COLUMNS}
    problems = {row: text for column in reversed(parsed.values()) for row, text in column.problems.items()}
    values = zip(*(column.values.tolist() for column in parsed.values()), strict=True)
    for row, (name, numbers) in enumerate(zip(table.ids("name").fillna(""), values, strict=True)):
        filled = {column: value for column, value in zip(parsed, numbers, strict=True) if not math.isnan(value)}
        yield name, filled, problems.get(row)


def _quantities(cells: dict[str, float]) -> dict[str, float]:
    """A row's values by quantity, in metric units."""
    found: dict[str, float] = {}
    for column, value in cells.items():
        quantity, factor = _COLUMNS.get(column) or _RETURN_COLUMNS[column]
        is_wrongly_negative = value < 0 and quantity not in _SIGNED
        is_empty_period = quantity == "days" and value == 0
        if is_wrongly_negative or is_empty_period or abs(value) > _LARGEST_VALUE:
            raise _BadRowError(f"'{column}' cannot be {value:g}. Correct it.")
        if not math.isclose(found.setdefault(quantity, value * factor), value * factor, rel_tol=_AGREEMENT_SHARE):
            raise _BadRowError(f"'{column}' disagrees with another column for the same quantity. Leave one blank.")
    return found


def _balance(given: dict[str, float]) -> tuple[dict[str, Any], Ledger]:
    """One row of the output, with the sizes that its indicators need, and the closed balance behind it."""
    volumes_m3 = {term: given[term] for term in _GIVEN_TERMS if term in given}
    limits_pct = {term: given[f"{term}_limit95_pct"] for term in _GIVEN_TERMS if f"{term}_limit95_pct" in given}
    _supplied_to_input(volumes_m3, limits_pct)
    if volumes_m3.keys().isdisjoint(_AUTHORISED):
        raise _BadRowError(
            "all four parts of authorised consumption are blank. Give billed metered, or 0 if there was none."
        )
    ledger = audit_balance(volumes_m3, limits_pct)
    is_weighed = has_two_estimates(volumes_m3, limits_pct)
    final = dict(zip(TERMS, all_terms(ledger.volumes_m3), strict=True))
    limits_m3 = ledger.limits95_m3() if ledger.errors else np.full(len(TERMS), np.nan)
    second_estimate_m3 = volumes_m3.pop("real_losses", np.nan)
    top_down_m3 = SIGNS @ terms(**volumes_m3)
    estimates_differ = abs(second_estimate_m3 - top_down_m3) > _AGREEMENT_SHARE * abs(top_down_m3)
    some_count_as_exact = any(volume_m3 and term not in limits_pct for term, volume_m3 in volumes_m3.items())
    notes = {
        "billed_metered_blank": "billed_metered" not in volumes_m3,
        "apparent_losses_blank": "apparent_losses" not in volumes_m3,
        "limits_partial": bool(ledger.errors) and some_count_as_exact,
        "limit_implausible": 0 < limits_pct.get("system_input", 0) < _LEAST_LIMIT95_PCT,
        "real_losses_not_weighed": estimates_differ and not is_weighed,
        "negative_losses": round(final["real_losses"], 3) < 0,
    }
    return {
        "days": given.get("days", _DEFAULT_DAYS),
        **{f"{term}_m3": volume_m3 for term, volume_m3 in final.items()},
        **{f"{term}_limit95_m3": limit_m3 for term, limit_m3 in zip(TERMS, limits_m3, strict=True)},
        "real_losses_top_down_m3": top_down_m3,
        "real_losses_night_flow_m3": second_estimate_m3,
        "gap_m3": top_down_m3 - second_estimate_m3,
        "largest_uncertainty": _largest_uncertainty(ledger),
        **{name: given.get(name, np.nan) for name in _SIZES},
        "service_length_m": given.get("service_length_m", 0.0),
        "notes": " ".join(note for note, holds in notes.items() if holds),
    }, ledger


def _largest_uncertainty(ledger: Ledger) -> str | None:
    """The input that adds most to the confidence limit of real losses."""
    if not ledger.errors:
        return None
    return max(ledger.errors, key=lambda error: abs(error.effect_m3 @ terms(real_losses=1))).source


def _supplied_to_input(volumes_m3: dict[str, float], limits_pct: dict[str, float]) -> None:
    """Supplied water stands for system input where that is blank, and is checked against it otherwise."""
    supplied_m3, supplied_limit_pct = volumes_m3.pop("supplied", None), limits_pct.pop("supplied", None)
    passed_on_m3 = volumes_m3.get("exported", 0) + volumes_m3.get("storage_change", 0)
    if "system_input" not in volumes_m3:
        if supplied_m3 is None or passed_on_m3:
            raise _BadRowError("system input is blank. Give it.")
        volumes_m3["system_input"] = supplied_m3
    left_m3 = volumes_m3["system_input"] - passed_on_m3
    if supplied_m3 is not None and not math.isclose(supplied_m3, left_m3, rel_tol=_AGREEMENT_SHARE):
        raise _BadRowError("supplied is not system input less exports and the rise in storage. Leave it blank.")
    if left_m3 <= 0:
        raise _BadRowError("system input less exports and the rise in storage is not above 0. Correct them.")
    if supplied_limit_pct is not None and "system_input" not in limits_pct:
        if passed_on_m3:
            raise _BadRowError(
                "with exports or storage, supplied has no confidence limit of its own. Give that of system input."
            )
        limits_pct["system_input"] = supplied_limit_pct


def _with_indicators(rows: pd.DataFrame) -> pd.DataFrame:
    defaults = District()
    mains_km, connections, pressure_m = (rows[name] for name in _SIZES)
    uarl_m3 = rows["days"] * uarl_m3_per_day(mains_km, connections, rows["service_length_m"], pressure_m)

    def per(column: str, amount: pd.Series) -> pd.Series:
        return rows[column] / amount.where(amount > 0)

    ili = per("real_losses_m3", uarl_m3)
    valid = ili_is_valid(mains_km, connections, pressure_m, defaults.ili_least_size, defaults.ili_least_pressure_m)
    return rows.drop(columns=[*_SIZES, "service_length_m", "notes"]).assign(
        uarl_m3=uarl_m3,
        ili=ili,
        ili_valid=ili.notna() & valid,
        ili_band=ili_band(ili.where(ili >= 0), defaults.ili_band_a_limit),
        real_losses_l_per_connection_day=1000 * per("real_losses_m3", connections * rows["days"]),
        real_losses_m3_per_km_day=per("real_losses_m3", mains_km * rows["days"]),
        apparent_losses_l_per_connection_day=1000 * per("apparent_losses_m3", connections * rows["days"]),
        non_revenue_pct=100 * per("non_revenue_m3", rows["supplied_m3"]),
        notes=rows["notes"],
    )


def _write(audit: Audit, output: Path, returns: Sequence[str]) -> None:
    rows = audit.rows
    if output.suffix.lower() == ".xlsx":
        from pipeline.report.returns.from_audit import return_sheets
        from pipeline.report.xlsx import Sheet, workbook_bytes

        sheets = [Sheet("audit", list(rows.columns), rows.to_numpy(object).tolist())]
        write_whole(output, workbook_bytes(sheets + (return_sheets(rows, audit.inputs, returns) if returns else [])))
        return
    # A spreadsheet would run a name that starts like a formula.
    names = rows["name"].str.replace(r"^([=+\-@\t\r])", r"'\1", regex=True)
    plain_rows = rows.assign(name=names, ili_valid=rows["ili_valid"].map({True: "true", False: "false"}))
    text = plain_rows.to_csv(index=False, float_format="%.12g", lineterminator="\n")
    write_whole(output, text.encode("utf-8-sig", "replace"))  # without a byte-order mark, Excel garbles accents
