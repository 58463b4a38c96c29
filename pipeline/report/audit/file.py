"""Reads a table of period totals, a row a system, and writes their balances."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import pandas as pd

from pipeline.console import log
from pipeline.readers.tables import Table, read_table
from pipeline.readers.words import plain
from pipeline.report.audit.balance import (
    AGREEMENT_SHARE,
    GIVEN_TERMS,
    SIZES,
    WARNINGS,
    BadRowError,
    row_balance,
    with_indicators,
)
from pipeline.report.output.files import write_whole
from schemas.errors import InputError, SettingsError
from schemas.units import KM_PER_MILE, M3_PER_ACRE_FT, M3_PER_GAL, M_PER_PSI
from twin.losses.ledger import Ledger

# Judgement: a size cap far above any country's count of utilities, which still fits in memory and in a worksheet.
MAX_ROWS = 200_000
# A return has up to 25 rows for each system, and a worksheet holds a million.
MAX_RETURN_ROWS = 20_000
# Judgement: no real volume comes near this in any unit, and squaring it for a confidence limit cannot overflow.
_LARGEST_VALUE = 1e15
# Judgement: a header at least this similar to an input's name, on difflib's scale of 0 to 1, is a misspelling of it.
_MISSPELLING_SIMILARITY = 0.8
_LINES_SHOWN = 8  # in a warning
_VOLUME_UNITS = {"m3": 1.0, "mgal": 1e6 * M3_PER_GAL, "acre_ft": M3_PER_ACRE_FT}
_SIGNED = ("storage_change", "apparent_losses", "real_losses")  # meters may over-register

# Each column's quantity, and its factor to that quantity's unit.
_COLUMNS: dict[str, tuple[str, float]] = {
    **{f"{term}_{unit}": (term, factor) for term in GIVEN_TERMS for unit, factor in _VOLUME_UNITS.items()},
    **{
        f"{term}{unit}_limit95_pct": (f"{term}_limit95_pct", 1.0)
        for term in GIVEN_TERMS
        for unit in ("", *(f"_{unit}" for unit in _VOLUME_UNITS))
    },
    **{name: (name, 1.0) for name in ("days", "service_length_m", *SIZES)},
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
_TEXT_COLUMNS = ("name", "supply_zone")


@dataclass(frozen=True)
class Audit:
    rows: pd.DataFrame
    failures: list[str]  # one for each row that was left out
    # For the returns: each row's quantities as they were given, and its closed balance.
    inputs: list[tuple[dict[str, Any], Ledger]] = field(default_factory=list)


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
    with_another_unit = [f"{term}_m3" for term in GIVEN_TERMS if key.startswith(term)]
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
                raise BadRowError("'name' is blank. Name the system.")
            given: dict[str, Any] = _quantities(cells)
            balance, ledger = row_balance(given)
        except BadRowError as error:
            failures.append(f"{table.place(row)}{f' ({name[:60]})' if name else ''}: {error}")
            continue
        rows.append({"name": name} | balance)
        if for_returns:
            inputs.append((given | {"supply_zone": supply_zones[row] if supply_zones else ""}, ledger))
        for note in rows[-1]["notes"].split():
            lines_by_note[note].append(table.frame["line"].iat[row])
    for note, lines in lines_by_note.items():
        log.warning("%s, %s: %s.", table.label, _listed(lines), WARNINGS[note])
    years = [given.get("year") for given, _ in inputs] if for_returns else [None] * len(rows)
    counts = Counter((row["name"], year) for row, year in zip(rows, years, strict=True))
    if repeated := [name for (name, _), count in counts.items() if count > 1]:
        log.warning(
            "%s: %d names are on several rows, such as '%s'. Each row is computed.",
            table.label,
            len(repeated),
            repeated[0],
        )
    return Audit(with_indicators(pd.DataFrame(rows)) if rows else pd.DataFrame(), failures, inputs)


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
            raise BadRowError(f"'{column}' cannot be {value:g}. Correct it.")
        if not math.isclose(found.setdefault(quantity, value * factor), value * factor, rel_tol=AGREEMENT_SHARE):
            raise BadRowError(f"'{column}' disagrees with another column for the same quantity. Leave one blank.")
    return found


def _write(audit: Audit, output: Path, returns: Sequence[str]) -> None:
    rows = audit.rows
    if output.suffix.lower() == ".xlsx":
        from pipeline.report.output.xlsx import Sheet, workbook_bytes
        from pipeline.report.returns.from_audit import return_sheets

        sheets = [Sheet("audit", list(rows.columns), rows.to_numpy(object).tolist())]
        write_whole(output, workbook_bytes(sheets + (return_sheets(rows, audit.inputs, returns) if returns else [])))
        return
    # A spreadsheet would run a name that starts like a formula.
    names = rows["name"].str.replace(r"^([=+\-@\t\r])", r"'\1", regex=True)
    plain_rows = rows.assign(name=names, ili_valid=rows["ili_valid"].map({True: "true", False: "false"}))
    text = plain_rows.to_csv(index=False, float_format="%.12g", lineterminator="\n")
    write_whole(output, text.encode("utf-8-sig", "replace"))  # without a byte-order mark, Excel garbles accents
