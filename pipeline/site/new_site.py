"""Starts a site folder."""

import json
import shutil
from importlib.resources import files
from pathlib import Path
from string import Template

from pipeline.site.folder import SETTINGS_FILE
from schemas.errors import SettingsError


def start_site(folder: Path, network: Path | None) -> Path:
    """Gives the settings file. Nothing that exists is overwritten."""
    path, model = folder / SETTINGS_FILE, folder / "network.inp"
    if path.exists():
        raise SettingsError(f"{path} exists already. Edit it, or choose another folder.")
    if folder.exists() and not folder.is_dir():
        raise SettingsError(f"{folder} is a file. Name a folder.")
    if network is not None:
        from twin.hydraulics.network import read_network

        if not network.is_file():
            raise SettingsError(f"{network} does not exist. Give the path of an EPANET .inp file.")
        if model.exists() and not model.samefile(network):
            raise SettingsError(f"{model} exists already. Move it away, or choose another folder.")
        read_network(network)  # a broken model is better reported now
    for kind in ("scada", "amr"):
        (folder / "inbox" / kind).mkdir(parents=True, exist_ok=True)
    if network is not None and not model.exists():
        shutil.copyfile(network, model)
    template = Template(files("pipeline.site").joinpath("new_site.toml").read_text(encoding="utf-8"))
    name = json.dumps(folder.resolve().name, ensure_ascii=False)
    path.write_text(template.substitute(name=name, network="" if network else "# "), encoding="utf-8")
    return path
