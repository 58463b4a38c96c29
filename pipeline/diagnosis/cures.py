"""What would put an episode's fault right: a sentence and, where there are any, lines for the settings or register.

Settings are given as dated changes. Those can be added at the end of any site file, whatever its tables hold already.
"""

import csv
import io
from collections.abc import Callable, Mapping, Sequence
from datetime import date
from typing import Any

from pipeline.daily.restatement.dating import toml_key, toml_value
from pipeline.days import shift
from pipeline.diagnosis.episodes import Episode
from pipeline.lake import Lake, literal
from pipeline.site.folder import SETTINGS_FILE, Site
from schemas.settings.dated import Dated
from schemas.settings.source import Source

_REGISTER_DEFAULTS = {"billed": True}

_Keys = dict[str, float]


def of_bulk_meter(site: Site, episode: Episode) -> str:
    tag = episode.cause[1]
    sensor = site.settings.sensor[tag]

    def keys(day: date, bias: float) -> _Keys:
        then = sensor.on(day)
        values = {"scale": then.scale, "offset": then.offset}
        return {key: float(f"{value / (1 + bias):.4g}") if bias else value for key, value in values.items() if value}

    return _settings_cure(
        f"Have {tag} tested. If that confirms it,", _changes(f"sensor.{toml_key(tag)}", sensor, episode, keys)
    )


def of_under_registration(site: Site, episode: Episode) -> str:
    """True consumption is the reads over 1 - u, so a share s more of it makes 1 - u' = (1 - u) / (1 + s)."""
    settings, changes = site.settings, list[tuple[str, bool]]()
    for name, district in settings.district.items():  # a renamed district may have a table under each name

        def keys(day: date, share: float, name: str = name) -> _Keys:
            missed_pct = settings.district[name].on(day).meter_under_registration_pct
            new_pct = round(100 - (100 - missed_pct) / (1 + share), 1) if share else missed_pct
            return {"meter_under_registration_pct": new_pct}

        if settings.present_names.get(name, name) == episode.district:
            life = district.first_day or date.min, district.until or date.max
            changes += _changes(f"district.{toml_key(name)}", district, episode, keys, life)
    return _settings_cure("Test a sample of the customer meters. If that confirms it,", changes)


def of_clock(source: Source, episode: Episode, later_h: float, data_first_day: date) -> str:
    """`later_h` is how much too late this source's times are, as they are read now."""
    name = f'files = "{source.files}"' if source.files else f'url_env = "{source.url_env}"'
    first = date.min if episode.first_day <= data_first_day else episode.first_day
    past = date.max if episode.is_standing else shift(episode.last_day, 1)
    days = sorted({first, past, *source.shifts_h} - {date.max})
    shifts_h = {day: source.shift_h_on(day) - later_h * (first <= day < past) for day in days}
    value = f"{shifts_h[date.min]:g}" if days == [date.min] else None
    dated = ", ".join(f"{day} = {hours:g}" for day, hours in shifts_h.items() if hours or day != date.min)
    sentence = (
        f"Check the clock and the time zone behind this source. If they are wrong, put this line in the [[source]] "
        f"of {SETTINGS_FILE} that has {name}{', in place of its shift_hours' * bool(source.shifts_h)}."
    )
    return f"{sentence}\n\nshift_hours = {value or f'{{ {dated} }}'}"


def of_misplaced_meter(site: Site, lake: Lake, episode: Episode, home: str | None, data_first_day: date) -> str:
    """`home` is the district whose supply shows the meter's consumption, if any does."""
    meter, file = episode.cause[1], site.settings.meters or "a register, named by the key `meters`"
    if home is None:
        return f"Find where the premises of meter {meter} are connected, and give it that node or DMA in {file}."
    found = lake.records(f"""FROM {lake.table("register")} WHERE meter_id = {literal(meter)}
        AND DATE '{episode.last_day}' BETWEEN coalesce(first_day, DATE '{date.min}')
            AND coalesce(last_day, DATE '{date.max}')""")
    old: dict[str, Any] = found[0] if found and site.settings.meters else {"meter_id": meter}
    old = old | {"from": old.get("first_day"), "until": old.get("last_day")}
    new, before, after = old | {"node": None, "x": None, "y": None, "district": home}, [], []
    if "line" in old and episode.first_day > max(data_first_day, old["from"] or date.min):
        before, new["from"] = [old | {"until": shift(episode.first_day, -1)}], episode.first_day
    if "line" in old and not episode.is_standing and episode.last_day < (old["until"] or date.max):
        after, new["until"] = [old | {"from": shift(episode.last_day, 1)}], episode.last_day
    rows = [*before, new, *after]
    where = f"in place of line {old['line']} of {file}" if "line" in old else f"in {file}"
    return (
        f"Check where the premises of meter {meter} are connected. If it is in {home}, give the meter its true node, "
        f"or put {'these rows' if len(rows) > 1 else 'this row'} {where}. The first line names the columns; add any "
        f"that the file lacks.\n\n{_register_lines(old, rows)}"
    )


def of_open_boundary(episode: Episode) -> str:
    return (
        f"Check the boundary valves between {episode.district} and {episode.cause[1]}, and shut any that is open. If "
        "one is to stay open, meter it, and add that sensor to the DMAs' `inflows` and `outflows` in a dated change."
    )


def of_unexplained() -> str:
    return (
        "Look for customers or standpipes that no meter or known volume covers, for a tank with no level sensor, and "
        "for a wrong `unit` or `scale`. Then check the DMA's bulk meters and boundary valves."
    )


def _register_lines(old: Mapping[str, Any], rows: Sequence[Mapping[str, Any]]) -> str:
    names = ("meter_id", "node", "x", "y", "category", "billed", "floors", "boosted", "installed", "removed")
    columns = [
        name
        for name in (*names, "district", "from", "until")
        if any(row.get(name) not in (None, _REGISTER_DEFAULTS.get(name)) for row in (old, *rows))
    ]
    lines = io.StringIO()
    writer = csv.DictWriter(lines, columns, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return lines.getvalue().rstrip()


def _settings_cure(opening: str, changes: Sequence[tuple[str, bool]]) -> str:
    replacing = " Take the same keys out of the changes that it already has for these days."
    sentence = f"{opening} add these lines at the end of {SETTINGS_FILE}."
    return "\n\n".join([sentence + replacing * any(clashes for _, clashes in changes), *(one for one, _ in changes)])


def _changes(
    header: str,
    table: Dated,
    episode: Episode,
    keys: Callable[[date, float], _Keys],
    life: tuple[date, date] = (date.min, date.max),
) -> list[tuple[str, bool]]:
    """Each change's lines, and whether the table has a change of the same key on that day.

    `keys` gives the values for a day with a fault of some size. A later change of the user's would undo the cure, so
    each of those is corrected too.
    """
    sizes = episode.sizes()
    if not episode.is_standing:
        sizes[shift(episode.last_day, 1)] = 0
    first, last = max(episode.first_day, life[0]), max(sizes) if not episode.is_standing else date.max
    own = {change.first_day for change in table.change if change.keys.keys() & keys(change.first_day, 0).keys()}
    changes = []
    for day in sorted(day for day in {first, *sizes, *own} if first <= day <= min(last, life[1])):
        values = keys(day, sizes[max(begun for begun in sizes if begun <= day)])
        lines = [f"[[{header}.change]]", f"from = {day}", *(f"{key} = {toml_value(v)}" for key, v in values.items())]
        changes.append(("\n".join(lines), day in own))
    return changes
