"""Starts a site folder, or adds to its settings what new data show. No line that the user wrote is changed."""

import filecmp
import re
import shutil
import tomllib
from dataclasses import dataclass, field, replace
from importlib.resources import files
from pathlib import Path

from pipeline.proposal.propose import Proposal, propose
from pipeline.proposal.tables import Proposed
from pipeline.proposal.text import fits_a_sheet, header, key_line, sheet_text, table_text, zone_text
from pipeline.site.built_model import stated_crs, valves_beside
from pipeline.site.folder import SETTINGS_FILE, Site, open_site
from pipeline.site.toml_files import checked, toml_text
from schemas.crs import parse_crs
from schemas.errors import SettingsError
from schemas.settings.site import Settings
from twin.hydraulics.network import Network
from twin.hydraulics.network_reader import read_network

_MODEL_FILE, _VALVES_FILE = "network.inp", "valves.csv"
_OPENING = """# A dmatwin site. Paths are relative to this folder. Check each line marked GUESS,
# and remove the # from what else you need. Then run `dmatwin check` on the folder.
# docs/settings.md lists every key.
"""
_GUESSED_ZONE = re.compile(r'(?m)^timezone = "[^"]*"  # GUESS: .*$')  # as `_top_keys` has it written
_REGISTER_HINT = '# meters = "meters.csv"  # the customer register: meter_id, and node, x and y, or district'
_NETWORK_HINT = '# network = "network.inp"  # an EPANET model adds the twin'


@dataclass
class Started:
    path: Path
    proposal: Proposal
    top: Proposed  # the keys that were added at the top of the file
    added: dict[str, list[Proposed]] = field(default_factory=dict)  # by `source`, `sensor` and `district`
    has_districts: bool = False  # with those that were there
    written: list[Path] = field(default_factory=list)


def start_site(
    folder: Path, model: Path | None, timezone: str | None = None, crs: str | None = None, *, as_sheets: bool = False
) -> Started:
    """Raises SettingsError or ModelError before anything is written."""
    path = folder / SETTINGS_FILE
    if folder.exists() and not folder.is_dir():
        raise SettingsError(f"{folder} is a file. Name a folder.")
    old, old_text = (open_site(folder), toml_text(path)) if path.exists() else (None, "")
    replaces_guess = False
    if old and timezone and (guess := _GUESSED_ZONE.search(old_text)):
        zone = checked(path, {"name": "", "timezone": timezone}, Settings).timezone
        old = replace(old, settings=old.settings.model_copy(update={"timezone": zone}))
        old_text, replaces_guess = old_text.replace(guess[0], key_line("timezone", zone), 1), True
    has_data = any(one.is_file() for one in folder.glob("inbox/**/*"))
    if old and not (model or old.settings.network or has_data or replaces_guess):
        raise SettingsError(f"{path} exists already. Edit it, or choose another folder.")
    network, copies = _model(folder, model, old)
    top = _top_keys(folder, old, network, timezone, crs, is_bare=network is None and not has_data)
    if model and not (old and old.settings.network):
        top.keys["network"] = _MODEL_FILE
    advice = _take_valves(folder, model, top, copies) if model and not (old and old.settings.valves) else []
    settings = checked(path, {"name": "", "timezone": "UTC"} | top.keys, Settings)
    if old:
        settings = old.settings.model_copy(update={key: getattr(settings, key) for key in top.keys})
    _check_crs(path, network, settings.crs)
    proposal = propose(Site(folder.absolute(), settings), network)
    proposal.advice += advice
    if proposal.register:
        top.keys["meters"] = proposal.register
        top.guesses["meters"] = "the file has a row for each meter, with its place"
    started = Started(
        path, proposal, top, _additions(proposal, settings), bool(settings.district or proposal.districts)
    )
    sheets = _sheets(folder, started, settings) if as_sheets else {}
    text = _text(started, old_text if old else None, settings, in_sheets=set(sheets))
    _check_syntax(path, text)

    for kind in () if has_data else ("scada", "amr"):
        (folder / "inbox" / kind).mkdir(parents=True, exist_ok=True)
    for original, copy in copies.items():
        shutil.copyfile(original, copy)
        started.written.append(copy)
    for kind, rows in sheets.items():
        started.written.append(folder / f"{kind}s.csv")
        started.written[-1].write_text(rows, encoding="utf-8-sig", newline="")
    if not old or text != toml_text(path):
        draft = path.with_suffix(".tmp")  # so that a full disk cannot cut the user's file short
        draft.write_text(text, encoding="utf-8")
        if old:
            shutil.copymode(path, draft)
        draft.replace(path.resolve())
        started.written.insert(0, path)
    return started


def _model(folder: Path, model: Path | None, old: Site | None) -> tuple[Network | None, dict[Path, Path]]:
    """The model, and where it must be copied."""
    own = old.path(old.settings.network) if old and old.settings.network else None
    if model is None:
        return read_network(own) if own else None, {}
    if not model.is_file():
        raise SettingsError(f"{model} does not exist. Give the path of an EPANET .inp file.")
    target = own or folder / _MODEL_FILE
    if target.exists() and not filecmp.cmp(target, model, shallow=False):
        cure = "Leave out --network to use it, or replace it." if own else "Move it away, or choose another folder."
        raise SettingsError(f"{target} exists already, and differs from {model}. {cure}")
    return read_network(model), {} if target.exists() else {model: target}


def _take_valves(folder: Path, model: Path, top: Proposed, copies: dict[Path, Path]) -> list[str]:
    """Adds the table of valves that was built with the model to `top` and `copies`, or else gives advice."""
    valves, target = valves_beside(model), folder / _VALVES_FILE
    if valves is None:
        return []
    if not target.exists():
        copies[valves] = target
    elif not filecmp.cmp(target, valves, shallow=False):
        return [f"{target} differs from {valves}, so neither is used. Name the right one with the setting `valves`."]
    top.keys["valves"] = _VALVES_FILE
    return []


def _top_keys(
    folder: Path, old: Site | None, network: Network | None, timezone: str | None, crs: str | None, *, is_bare: bool
) -> Proposed:
    top = Proposed("")
    if old is None:
        top.keys = {"name": folder.resolve().name, "timezone": timezone or ("UTC" if is_bare else _own_zone())}
        if timezone is None:
            origin = "nothing says where the site is" if is_bare else "this computer's"
            top.guesses["timezone"] = f'{origin}. Days and the night hour follow it: set yours, such as "Europe/Madrid"'
    for key, given in (("timezone", timezone), ("crs", crs)):
        if old and given and (own := getattr(old.settings, key)) not in (None, given, f"EPSG:{given}"):
            raise SettingsError(f'{folder / SETTINGS_FILE} has {key} = "{own}". To change that, edit the file.')
    stated, own_crs = stated_crs(network) if network else None, old.settings.crs if old else None
    if not own_crs and (crs := crs or stated):
        top.keys["crs"] = crs
    return top


def _check_crs(path: Path, network: Network | None, crs: str | None) -> None:
    """In another system than the model's, every meter and map would be put in the wrong place."""
    if network and crs and (stated := stated_crs(network)) and parse_crs(stated) != parse_crs(crs):
        raise SettingsError(
            f'{network.name} says in its title that it is in {stated}, but {path} would have crs = "{crs}". '
            f"Use {stated}, or build the model again with --crs."
        )


def _own_zone() -> str:
    from tzlocal import get_localzone_name

    try:
        name = get_localzone_name() or "UTC"
        Settings(name="", timezone=name)
    except (LookupError, ValueError, OSError):
        return "UTC"
    return name.removeprefix("Etc/") if name.endswith("UTC") else name


def _additions(proposal: Proposal, settings: Settings) -> dict[str, list[Proposed]]:
    """Districts are added only to settings that have none, as a new one would take nodes from the others."""
    districts = [] if settings.district else proposal.districts
    listed = {
        (frozenset(one.inflows), frozenset(one.outflows), frozenset(one.tanks)) for one in settings.district.values()
    }
    for one in proposal.districts if settings.district else ():
        if tuple(frozenset(one.keys.get(key, ())) for key in ("inflows", "outflows", "tanks")) not in listed:
            keys = "; ".join(key_line(key, tags) for key, tags in one.keys.items())
            proposal.advice.append(
                f"The meters close a district that the settings lack: {keys}. Edit your districts, or remove them all "
                "and run init again."
            )
    return {"source": proposal.sources, "sensor": proposal.sensors, "district": districts}


def _sheets(folder: Path, started: Started, settings: Settings) -> dict[str, str]:
    """The text of each new sheet. A sheet that exists is the user's, so further rows go in dmatwin.toml."""
    sheets = {}
    for kind in ("sensor", "district"):
        tables, name = list(filter(fits_a_sheet, started.added[kind])), f"{kind}s.csv"
        if tables and getattr(settings, f"{kind}s") is None:
            if (folder / name).exists():
                raise SettingsError(f"{folder / name} exists already. Move it away, or name it in {SETTINGS_FILE}.")
            sheets[kind], started.top.keys[f"{kind}s"] = sheet_text(kind, tables), name
    return sheets


def _text(started: Started, old: str | None, settings: Settings, in_sheets: set[str]) -> str:
    top, proposal = started.top, started.proposal
    lines = [key_line(key, value, top.guesses.get(key, "")) for key, value in top.keys.items()]
    blocks = [
        table_text(kind, table)
        for kind, tables in started.added.items()
        for table in sorted(tables, key=lambda table: bool(table.obstacle))
        if not (kind in in_sheets and fits_a_sheet(table))
        and not (table.obstacle and header(kind, table.name) in (old or ""))
    ]
    if not (settings.district or proposal.districts):
        blocks += [zone_text(zone) for zone in proposal.zones if header("district", zone.name) not in (old or "")]
    if old is None:
        lines += [_NETWORK_HINT] * ("network" not in top.keys) + [_REGISTER_HINT] * ("meters" not in top.keys)
        examples = files("pipeline.proposal").joinpath("new_site.toml").read_text(encoding="utf-8").rstrip()
        return "\n\n".join([_OPENING + "\n" + "\n".join(lines), *[examples] * (not proposal.sources), *blocks]) + "\n"
    # A key of the top level must come before any table.
    opening = re.match(r"(?:[ \t]*(?:#.*)?\n)*", old)
    at = opening.end() if opening else 0
    text = old[:at] + "".join(f"{line}\n" for line in lines) + old[at:]
    return "\n\n".join([text.rstrip("\n"), *blocks]) + "\n" if blocks else text


def _check_syntax(path: Path, text: str) -> None:
    try:
        tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(
            f"{path}: nothing can be added to it ({error}). Write its sources, sensors and districts as tables with "
            "headers, such as [sensor.FT1], and not within braces."
        ) from None
