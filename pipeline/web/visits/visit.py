"""One request: who makes it, in which language, with which values, and the site and lake that answer it."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import date
from functools import cache
from math import isfinite
from pathlib import Path
from typing import Generic, TypeVar, cast
from urllib.parse import urlencode

from starlette.datastructures import ImmutableMultiDict
from starlette.requests import Request

from pipeline.lake import LakeWriter, read_lake, write_lake
from pipeline.lake.noting import NotingLake
from pipeline.lake.published import published_site
from pipeline.report.locale import Locale, Quantity, read_words
from pipeline.site.folder import SETTINGS_FILE, Site
from pipeline.web.visits.access import User
from pipeline.web.visits.keeping import Stamps
from pipeline.web.visits.served_site import ServedSite
from schemas.errors import DmatwinError, SettingsError
from schemas.settings.report import Report
from schemas.tables import TABLES
from schemas.units import YEARS

Value = TypeVar("Value")

PREFERENCES = {"language": ("en", "es"), "units": ("metric", "us")}  # each is a cookie, and overrides `[report]`
_MOST_WAIT_S = 10  # for the lake's write lock. Judgement: longer than another user's action, shorter than patience


class NotFoundError(DmatwinError):
    """An address names a district, an alert or the like that the site does not have."""


def address(path: str, /, **values: object) -> str:
    """`path` with a query. Empty values are left out, and `from_` stands for `from`."""
    query = urlencode({key.rstrip("_"): value for key, value in values.items() if value not in (None, "")}, doseq=True)
    return f"{path}?{query}" if query else path


@cache
def web_words() -> dict[str, list[str]]:
    return read_words(sorted((Path(__file__).parents[1] / "words").glob("*.toml")))


@cache
def _locale(settings_json: str) -> Locale:
    return Locale(Report.model_validate_json(settings_json), more_words=web_words())


class _once(Generic[Value]):
    """As `cached_property`, which in Python 3.11 has one lock for all instances, and so would queue the requests."""

    def __init__(self, make: Callable[["Visit"], Value]) -> None:
        self._make = make

    def __get__(self, visit: "Visit", _: object = None) -> Value:
        value = vars(visit)[self._make.__name__] = self._make(visit)
        return value


class Visit:
    """`values` are those of the address's query, or of the form that was sent."""

    def __init__(self, request: Request, values: ImmutableMultiDict[str, str], stack: ExitStack) -> None:
        self.request, self.values, self._stack = request, values, stack
        self.served: ServedSite = request.app.state.served
        self.user: User = request.scope["user"]

    @property
    def has_settings(self) -> bool:
        return (self.served.folder / SETTINGS_FILE).is_file()

    @_once
    def _opened(self) -> tuple[Site, Hashable]:
        return self.served.site()

    @property
    def site(self) -> Site:
        """As its files have it, which is what an action takes. Raises SettingsError."""
        return self._opened[0]

    @_once
    def lake(self) -> NotingLake:
        """With closed months as they were closed. It is open until the request is answered."""
        reading = read_lake(self.site, NotingLake, self.served.shared_reading)
        return cast("NotingLake", self._stack.enter_context(reading))

    @_once
    def published(self) -> Site:
        """The site as the pages show it: a closed day has the settings with which it was closed."""
        return published_site(self.site, self.lake)

    @_once
    def locale(self) -> Locale:
        """The site's, unless this browser chose otherwise. A site with no sound settings has the default."""
        settings = Report()
        with suppress(DmatwinError, OSError):
            settings = self.site.settings.report
        cookies = {key: self.request.cookies.get(f"dmatwin_{key}") for key in PREFERENCES}
        chosen = {key: value for key, value in cookies.items() if value in PREFERENCES[key]}
        return _locale(settings.model_copy(update=chosen).model_dump_json())

    @contextmanager
    def writing(self) -> Iterator[LakeWriter]:
        """Raises BusyError if a run keeps the lake for long."""
        with write_lake(self.site, _MOST_WAIT_S) as lake:
            yield lake

    def kept(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """What `make` gives, shared by all requests. Never change it.

        It is made again when the settings, the lake's state or a table that it may rest on changes. That is any table
        that this request has read by the end of `make`, itself or through other kept values, so ask for a costly value
        before reading the alerts. It must not hold the lake, or `published`, as those end with this request.
        """
        read, stamps = self.lake.tables_read, self.served.lake_stamps(self.lake.manifest)
        value, inputs = self.served.keeper.get(key, self.stamps, lambda: (make(), stamps.of(read) | {self.site_stamp}))
        read.update(name for name, stamp in stamps.tables.items() if stamp in inputs)
        return value

    @property
    def site_stamp(self) -> Hashable:
        """Of the settings and the files that they name."""
        return self._opened[1]

    @_once
    def stamps(self) -> Stamps:
        """Of those, and of the whole lake."""
        return self.served.lake_stamps(self.lake.manifest).of(TABLES) | {self.site_stamp}

    def here(self, **changes: object) -> str:
        """This view's address, with some values changed. None removes one."""
        query = self.request.query_params
        values: dict[str, object] = {key: query.getlist(key) for key in query if key != "done"}
        return address(self.request.url.path, **values | {key.rstrip("_"): value for key, value in changes.items()})

    def text(self, key: str) -> str:
        return self.values.get(key, "").strip()

    def choice(self, key: str, options: Sequence[str]) -> str:
        """The first option by default."""
        if (given := self.text(key) or options[0]) not in options:
            raise SettingsError(self.locale.text("web.not_a_choice", given=given, options=", ".join(options)))
        return given

    def day(self, key: str) -> date | None:
        if not (given := self.text(key)):
            return None
        with suppress(ValueError):
            if (day := date.fromisoformat(given)).year in YEARS:
                return day
        raise SettingsError(self.locale.text("web.not_a_day", given=given))

    def number(self, key: str, quantity: Quantity = "plain") -> float | None:
        """In metric units, from those that the page showed. A browser sends a decimal point in any language."""
        if not (given := self.text(key)):
            return None
        with suppress(ValueError):
            if isfinite(value := float(given)):
                return value / self.locale.convert(1.0, quantity)
        raise SettingsError(self.locale.text("web.not_a_number", given=given))

    def district(self, key: str = "name") -> str:
        """One that the site has, or had in a closed month. An address with a former name still leads to it."""
        settings, name = self.published.settings, self.values.get(key, "")
        if (name := settings.present_names.get(name, name)) not in settings.district:
            raise NotFoundError(self.locale.text("web.no_district", name=name))
        return name
