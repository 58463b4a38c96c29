"""Writes the cluster's settings beside compose.yaml, with new random secrets."""

import argparse
import base64
import os
import secrets
import sys
from pathlib import Path, PurePath

_UNPRIVILEGED = 50000  # the Dockerfile's default user and group, for a folder that root owns
_SITE_VARIABLES = """\
# Every Airflow service gets these. Add the variable that each database source names in `url_env`.
# DMATWIN_NOTIFY='mailtos://user:password@example.org'
# DMATWIN_NIGHT_TIME=06:15
# DMATWIN_DAILY_TIME=07:00
"""


def unusable_name(folder: PurePath, sites: list[str]) -> str | None:
    """The first name that Compose cannot take. It knows the colon of a drive letter."""
    names = (folder.as_posix()[len(folder.drive) :], *sites)
    return next((name for name in names if set(name) & set(":'\n")), None)


def main() -> None:
    sys.stdout.reconfigure(errors="backslashreplace")  # redirected output may lack a letter of the path
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder that holds the site folders")
    folder = parser.parse_args().folder.resolve()
    target = Path(__file__).with_name(".env")
    if target.exists():
        parser.error(f"{target} exists, and the database knows its password. Edit the file to add a site.")
    sites = sorted(path.parent.name for path in folder.glob("*/dmatwin.toml"))
    if not sites:
        parser.error(f"no folder in {folder} has a dmatwin.toml. Name the folder above the sites.")
    if name := unusable_name(folder, sites):
        parser.error(f"Compose cannot take the colon, quote or line break in {name!r}. Rename the folder.")
    owner = folder.stat()
    values = {
        "SITES_FOLDER": folder.as_posix(),  # the backslash that ends D:\ would escape the closing quote
        "DMATWIN_SITES": ":".join(f"/sites/{name}" for name in sites),
        "OWNER_UID": owner.st_uid or _UNPRIVILEGED,
        "OWNER_GID": owner.st_gid or _UNPRIVILEGED,
        "FERNET_KEY": base64.urlsafe_b64encode(secrets.token_bytes(32)).decode(),
        "JWT_SECRET": secrets.token_hex(32),
    }
    for name in ("ADMIN_PASSWORD", "POSTGRES_PASSWORD", "REDIS_PASSWORD", "API_SECRET"):
        values[name] = secrets.token_hex(16)
    os.umask(0o077)
    target.write_text("".join(f"{name}='{value}'\n" for name, value in values.items()), encoding="utf-8", newline="\n")
    if not (own := target.with_name(".env.site")).exists():
        own.write_text(_SITE_VARIABLES, encoding="utf-8", newline="\n")
    print(f"Wrote {target}. Log in as admin, with its ADMIN_PASSWORD.")
    if owner.st_uid == 0 and sys.platform != "win32":  # Windows gives 0 for every owner
        print(f"The services do not run as root. Run: chown -R {_UNPRIVILEGED} '{folder}'")


if __name__ == "__main__":
    main()
