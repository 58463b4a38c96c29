"""How two versions of the settings and models differ, and on which days.

Both are the plain keys of the file, so that those of an earlier release compare as well as today's.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from datetime import date
from pathlib import PurePosixPath
from typing import Any, NamedTuple

from pipeline.daily.facts import INDICATOR_KEYS
from pipeline.daily.restatement.causes import ALWAYS, FOR_EVER, days_text, new_edit
from pipeline.daily.restatement.dating import DAY, DAY_BEFORE, FROM_DAY, advice, change_lines, toml_key, toml_value
from pipeline.days import shift
from pipeline.lake.state import Edit
from schemas.settings.base import Section
from schemas.settings.district import District
from schemas.settings.sensor import Sensor
from schemas.settings.site import Settings

Keys = Mapping[str, Any]
_TAG_KEYS = ("inflows", "outflows", "tanks", "loggers")
_FILE_KEYS = ("timezone", "meters", "known_volumes")
_LIFETIME_KEYS = ("from", "until", "formerly")


class _Difference(NamedTuple):
    """One key of a table. The values are those of `first`, and None where the table does not set the key."""

    key: str
    old: Any
    new: Any
    first: str
    last: str
    is_overwritten: bool = True  # a value was edited where it stands, with no new `change` for it


def written_keys(settings: Settings) -> dict[str, Any]:
    return settings.model_dump(mode="json", by_alias=True, exclude_unset=True)


def settings_edits(old: Keys, new: Keys) -> list[Edit]:
    edits = [
        new_edit("settings", _sentence("", _Difference(key, old.get(key), new.get(key), ALWAYS, FOR_EVER)))
        for key in _FILE_KEYS
        if old.get(key) != new.get(key)
    ]
    tops = ({key: keys[key] for key in ("network", "change") if key in keys} for keys in (old, new))
    edits += _table_edits("", _differences(Settings, *tops), [])
    return [*edits, *_source_edits(old, new), *_sensor_edits(old, new), *_district_edits(old, new)]


def model_edits(old: Mapping[str, str], new: Mapping[str, str], settings: Keys) -> Iterator[Edit]:
    """`old` and `new` give a hash of each model by its name. A model under a new name is an edit of the settings."""
    for name in sorted(name for name in old.keys() & new.keys() if old[name] != new[name]):
        owners = [owner for owner, keys in settings.get("district", {}).items() if name in _values(keys, "network")]
        is_shared = name in _values(settings, "network")
        path = PurePosixPath(name.replace("\\", "/"))
        copy = str(path.with_stem(f"{path.stem}-{DAY}"))
        tables = [""] * is_shared + [f"district.{toml_key(owner)}" for owner in owners]
        lines = [line for table in tables for line in change_lines(table, {"network": copy})]
        dated = advice(f"Save the new model as {copy}, put the earlier {name} back, and add:", lines)
        is_dated = any(new[other] == old[name] for other in new.keys() - old.keys())  # as was advised
        yield new_edit("model", f"the model {name} changed", [] if is_shared else owners, dated=dated * (not is_dated))


def _source_edits(old: Keys, new: Keys) -> Iterator[Edit]:
    """A source is known by what it reads. One that is new brings new data, and is noted as that."""
    before, now = ({one.get("files") or one.get("url_env"): one for one in k.get("source", [])} for k in (old, new))
    for name in (name for name in now if name in before and before[name] != now[name]):
        keys = sorted(key for key in before[name] | now[name] if before[name].get(key) != now[name].get(key))
        differences = (_Difference(key, before[name].get(key), now[name].get(key), ALWAYS, FOR_EVER) for key in keys)
        yield new_edit(
            "settings",
            f"in the [[source]] of {name}, {', '.join(_sentence('', one) for one in differences)}",
            dated=f"Put the [[source]] of {name} back, and give later files a folder and a [[source]] of their own.",
        )


def _sensor_edits(old: Keys, new: Keys) -> Iterator[Edit]:
    before, now = old.get("sensor", {}), new.get("sensor", {})
    listed_by = defaultdict(set)
    for name, keys in (*old.get("district", {}).items(), *new.get("district", {}).items()):
        for tag in (tag for key in _TAG_KEYS for tags in _values(keys, key) for tag in tags):
            listed_by[tag].add(name)
    for tag in (tag for tag in before | now if before.get(tag) != now.get(tag)):
        table = f"sensor.{toml_key(tag)}"
        if tag in before and tag in now:
            yield from _table_edits(table, _differences(Sensor, before[tag], now[tag]), sorted(listed_by[tag]))
        elif tag in before:
            dated = f"Put [{table}] back, as the earlier days need it."
            yield new_edit("settings", f"{table} was removed", listed_by[tag], dated=dated)
        elif not listed_by[tag]:  # else the district's edit names it, and knows its days
            yield new_edit("settings", f"{table} was added")


def _district_edits(old: Keys, new: Keys) -> Iterator[Edit]:
    before, now = old.get("district", {}), new.get("district", {})
    # Each district holds the defaults too, so that an edit of one would else be told once for every district.
    shared = _differences(District, old.get("defaults", {}), new.get("defaults", {}))
    yield from _table_edits("defaults", shared, [])
    renamed = {name: keys["formerly"] for name, keys in now.items() if keys.get("formerly") in before.keys() - now}
    added = [name for name in now if name not in before and name not in renamed]
    for name, keys in now.items():
        table, earlier = f"district.{toml_key(name)}", before.get(name, before.get(renamed.get(name)))
        if earlier is None:
            dated = "" if {"from", "until"} & keys.keys() else advice(f"Add to [{table}]:", [FROM_DAY])
            yield new_edit("settings", f"{table} was added", [name], keys.get("from", ALWAYS), dated=dated)
        elif earlier != keys:
            own = [one for one in _differences(District, earlier, keys) if one not in shared]
            yield from _table_edits(table, own, [name])
            yield from _lifetime_edits(table, name, earlier, keys)
    for name in (name for name in before if name not in now and name not in renamed.values()):
        table = f"district.{toml_key(name)}"
        dated = advice(f"Put [{table}] back, and add to it:", [f"until = {DAY_BEFORE}  # put its last day here"])
        if added:
            dated += "\n" + advice("If it was only renamed, add to its new table:", [f"formerly = {toml_value(name)}"])
        yield new_edit("settings", f"{table} was removed", [name], dated=dated)


def _lifetime_edits(table: str, name: str, old: Keys, new: Keys) -> Iterator[Edit]:
    for key, unset in (("from", ALWAYS), ("until", FOR_EVER)):
        if old.get(key) != new.get(key):
            first, last = sorted(keys.get(key, unset) for keys in (old, new))
            text = f"{table}.{key} changed from {old.get(key, 'no date')} to {new.get(key, 'no date')}"
            yield new_edit("settings", text, [name], first, last)


def _table_edits(table: str, differences: list[_Difference], districts: list[str]) -> Iterator[Edit]:
    """Keys that changed on the same days are one edit, to be dated together."""
    together = defaultdict(list)
    for one in differences:
        together["indicators" if one.key in INDICATOR_KEYS else "settings", one.first, one.last].append(one)
    for (kind, first, last), keys in together.items():
        text = ", ".join(_sentence(table, one) for one in keys)
        is_undated = last == FOR_EVER and all(one.is_overwritten for one in keys)
        yield new_edit(kind, text + days_text(first, last), districts, first, last, _dated(table, keys) * is_undated)


def _dated(table: str, differences: list[_Difference]) -> str:
    """A key that was removed is set to its default. One that has no default cannot be given a date."""
    model = Sensor if table.startswith("sensor.") else District if table else Settings
    keys = {one.key: _default(model, one.key) if one.new is None else one.new for one in differences}
    if None in keys.values():
        return ""
    undone = (
        f"remove `{one.key}`" if one.old is None else f"put `{one.key} = {toml_value(one.old)}` back"
        for one in differences
    )
    place = f"In [{table}]" if table else "At the top of the file"
    if (first := differences[0].first) != ALWAYS:
        place = f"In the change of {table or 'the network'} from {first}"
    return advice(f"{place}, {' and '.join(undone)}. Then add at the end of the file:", change_lines(table, keys))


def _differences(model: type[Section], old: Keys, new: Keys) -> list[_Difference]:
    starts = sorted({ALWAYS, *(change["from"] for keys in (old, new) for change in keys.get("change", []))})
    ends = [*(str(shift(date.fromisoformat(day), -1)) for day in starts[1:]), FOR_EVER]
    found: dict[str, _Difference] = {}
    for first, last in zip(starts, ends, strict=True):
        before, now = _keys_on(old, first), _keys_on(new, first)
        for key in before | now:
            if before.get(key, _default(model, key)) != now.get(key, _default(model, key)):
                is_overwritten = first == ALWAYS or all(_is_set_on(keys, key, first) for keys in (old, new))
                one = _Difference(key, before.get(key), now.get(key), first, last, is_overwritten)
                found[key] = found.get(key, one)._replace(last=last)
    return list(found.values())


def _is_set_on(table: Keys, key: str, day: str) -> bool:
    return any(change["from"] == day and key in change for change in table.get("change", []))


def _keys_on(table: Keys, day: str) -> dict[str, Any]:
    keys = dict(table)
    for change in sorted(keys.pop("change", []), key=lambda change: change["from"]):
        keys |= change if change["from"] <= day else {}
    return {key: value for key, value in keys.items() if key not in _LIFETIME_KEYS}


def _values(table: Keys, key: str) -> list[Any]:
    """All that a key is ever set to."""
    return [keys[key] for keys in (table, *table.get("change", [])) if key in keys]


def _default(model: type[Section], key: str) -> Any:
    field = model.model_fields.get(key)
    default = None if field is None or field.is_required() else field.default
    return list(default) if isinstance(default, tuple) else default


def _sentence(table: str, one: _Difference) -> str:
    name = f"{table}.{one.key}" if table else one.key
    if one.old is None:
        return f"{name} was set to {toml_value(one.new)}"
    if one.new is None:
        return f"{name} = {toml_value(one.old)} was removed"
    return f"{name} changed from {toml_value(one.old)} to {toml_value(one.new)}"
