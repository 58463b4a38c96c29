"""Who may read and who may act: the holder of the token, or the users whom the environment lists."""

import secrets
from base64 import b64decode
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from ipaddress import ip_address
from typing import NamedTuple
from urllib.parse import urlsplit

from pipeline.lake.closing import account_name
from schemas.errors import SettingsError

ACTORS, READERS = "DMATWIN_WEB_ACTORS", "DMATWIN_WEB_READERS"
ADDRESS, PROXY_SECRET = "DMATWIN_WEB_ADDRESS", "DMATWIN_WEB_PROXY_SECRET"
_EVERYONE = "*"  # whom the proxy has signed in
_LEAST_SECRET_LENGTH = 16  # nothing limits the rate of guesses, so the length must


@dataclass(frozen=True)
class User:
    name: str
    may_act: bool


class Login(NamedTuple):
    may_act: bool
    password: str  # empty for a user whom only the proxy signs in


@dataclass(frozen=True)
class Access:
    """Either a token, which is for this computer alone, or logins."""

    token: str = field(default="", repr=False)
    logins: Mapping[str, Login] = field(default_factory=dict, repr=False)
    proxy_secret: str = field(default="", repr=False)
    public_origin: str = ""  # at which users reach the server, if by a name or through a proxy

    def holder_of(self, token: str) -> User | None:
        """The token is shown only to whoever started the server."""
        return User(account_name(), may_act=True) if _is_secret(token, self.token) else None

    def user_of_login(self, authorization: str) -> User | None:
        """From the header of HTTP's basic authentication."""
        scheme, _, encoded = authorization.partition(" ")
        with suppress(ValueError):
            name, _, password = b64decode(encoded, validate=True).decode().partition(":")
            login = self.logins.get(name)
            if scheme.lower() == "basic" and login and _is_secret(password, login.password):
                return User(name, login.may_act)
        return None

    def user_of_proxy(self, name: str, secret: str) -> User | None:
        login = self.logins.get(name) or self.logins.get(_EVERYONE)
        return User(name, login.may_act) if name and login and _is_secret(secret, self.proxy_secret) else None


def is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ip_address(host).is_loopback
    return host == "localhost"


def read_access(environment: Mapping[str, str], host: str) -> Access:
    """For a server that listens on `host`. Raises SettingsError, whose message holds no secret."""
    proxy_secret, address = environment.get(PROXY_SECRET, ""), environment.get(ADDRESS, "")
    if 0 < len(proxy_secret) < _LEAST_SECRET_LENGTH:
        raise SettingsError(f"{PROXY_SECRET} is too short. Give it {_LEAST_SECRET_LENGTH} or more random characters.")
    logins: dict[str, Login] = {}
    for variable in (READERS, ACTORS):
        for number, entry in enumerate(environment.get(variable, "").split(), 1):
            name, _, password = entry.partition(":")
            if problem := _problem_of_login(name, password, logins, has_proxy=bool(proxy_secret)):
                raise SettingsError(f"{variable}, entry {number}: {problem}")
            logins[name] = Login(variable == ACTORS, password)
    if logins:
        return Access(logins=logins, proxy_secret=proxy_secret, public_origin=_origin(address) if address else "")
    if address or proxy_secret or not is_loopback(host):
        raise SettingsError(
            f"To serve other computers, list the users in the environment: those who may act in {ACTORS}, and those "
            f"who may only read in {READERS}. Write each as name:password, with spaces between them."
        )
    return Access(token=secrets.token_urlsafe(24))


def _problem_of_login(name: str, password: str, earlier: Mapping[str, Login], *, has_proxy: bool) -> str:
    if not name or (name == _EVERYONE and password) or not (password or has_proxy):
        return "write it as name:password, with no space in either."
    if name in earlier:
        return f"this user is already listed. List each once, in {ACTORS} or in {READERS}."
    if 0 < len(password) < _LEAST_SECRET_LENGTH:
        return f"the password is too short. Give it {_LEAST_SECRET_LENGTH} or more random characters."
    return ""


def _origin(address: str) -> str:
    """As a browser writes it: in lower case, and without the scheme's usual port."""
    with suppress(ValueError):
        parts = urlsplit(address.strip().lower())
        usual_port = {"http": 80, "https": 443}.get(parts.scheme)
        if usual_port and parts.hostname and parts.port != 0 and not (parts.path.strip("/") or "@" in parts.netloc):
            return f"{parts.scheme}://{parts.netloc.removesuffix(f':{usual_port}')}"
    raise SettingsError(f"{ADDRESS} must be a server's address with no path, such as https://water.example.org.")


def _is_secret(given: str, secret: str) -> bool:
    return bool(secret) and secrets.compare_digest(given.encode(errors="replace"), secret.encode(errors="replace"))
