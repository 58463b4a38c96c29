"""What a calibration was fitted on, and where the site has since parted from that. It imports nothing heavy."""

from collections.abc import Iterable, Sequence
from datetime import date
from functools import cache

from pipeline.daily.calibrations import calibrated_groups, term_on, timeline
from pipeline.ingest.inbox import content_hash
from pipeline.lake import Lake, LakeWriter, digest
from pipeline.lake.state import StoredCalibration
from pipeline.site.folder import Site
from schemas.settings.sensor import Sensor

_NAMES_SHOWN = 5


def logger_place(sensor: Sensor) -> tuple[object, ...]:
    """All that a fitted offset depends on. A correction in the settings gives the true value, so it is part of it."""
    return sensor.node, sensor.elevation_m, sensor.scale, sensor.offset


def basis(site: Site, model_hash: str | None, stored: StoredCalibration, day: date) -> str:
    """A fingerprint of what a calibration corrects: the model, and the loggers with an offset as they were on a day."""
    places = [
        # Lakes hold fingerprints without a correction, and these must still match.
        (then.node, then.elevation_m, then.unit, *((then.scale, then.offset) if _is_corrected(then) else ()))
        for then in (sensor.on(day) for sensor in _loggers(site, stored).values())
    ]
    return digest(model_hash, places)


def _is_corrected(sensor: Sensor) -> bool:
    return (sensor.scale, sensor.offset) != (1, 0)


def _loggers(site: Site, stored: StoredCalibration) -> dict[str, Sensor]:
    """Those with an offset, for all time."""
    sensors = site.settings.sensor
    return {tag: sensors[tag] for tag in sorted(stored["values"]["offset_m"]) if tag in sensors}


def _first_days(loggers: Iterable[Sensor]) -> list[date]:
    """Of each run of days on which none of the loggers changed."""
    return sorted({date.min}.union(*(sensor.change_days for sensor in loggers)))


def _model_hash(site: Site, lake: Lake, group: str) -> str | None:
    latest = lake.state.group_spans[group][-1]
    settings = site.settings.on(date.fromisoformat(latest["last"]))
    network = settings.district[latest["districts"][0]].network or settings.network
    return network and content_hash(site.path(network))


def _in_use(lake: Lake, group: str) -> list[StoredCalibration]:
    return [stored for stored in timeline(lake, group).values() if stored]


def _day_with_basis(site: Site, model_hash: str | None, stored: StoredCalibration, wanted: str | None) -> date | None:
    """A day on which the site is as the fingerprint says. None after an edit without a date."""
    days = _first_days(_loggers(site, stored).values())
    return next((day for day in days if basis(site, model_hash, stored, day) == wanted), None)


def follow_loggers(site: Site, lake: LakeWriter) -> None:
    """Note the days on which a dated change has taken a logger from the place at which its offset was fitted."""

    @cache
    def last_days() -> dict[str, date]:
        return dict(lake.rows(f"SELECT calibration, last_day FROM {lake.table('calibrations')}"))

    moved: dict[str, dict[str, list[str]]] = {}
    for group in lake.state.groups.keys() & calibrated_groups(lake):
        for stored in _in_use(lake, group):
            loggers = _loggers(site, stored)
            if len(days := _first_days(loggers.values())) == 1:
                continue
            fitted_on = _day_with_basis(site, _model_hash(site, lake, group), stored, stored["basis"])
            fitted_on = fitted_on or last_days().get(stored["name"], date.min)
            previous: list[str] = []
            for day in days:
                tags = [tag for tag, s in loggers.items() if logger_place(s.on(day)) != logger_place(s.on(fitted_on))]
                if tags != previous:
                    moved.setdefault(stored["name"], {})[day.isoformat()] = previous = tags
    lake.state.moved_loggers = moved


def outdated_calibrations(site: Site, lake: Lake) -> list[str]:
    """Warnings of calibrations that no longer suit their days."""
    groups = [group for group in calibrated_groups(lake) if group in lake.state.groups]
    if not groups:
        return []
    newest = max(lake.days("group_inputs"), default=date.max)
    warnings: list[str | None] = []
    for group in groups:
        model_hash = _model_hash(site, lake, group)
        warnings.append(_edited(site, lake, group, model_hash))
        if (last := date.fromisoformat(lake.state.group_spans[group][-1]["last"])) >= newest:
            warnings.append(_moved(site, lake, group, model_hash, newest))
        else:
            warnings.append(_replaced(site, lake, group, last, newest))
    return [warning for warning in warnings if warning]


def _edited(site: Site, lake: Lake, group: str, model_hash: str | None) -> str | None:
    """A fault that has been put right in the model or the settings, with no date, would be corrected twice."""
    names = [
        stored["name"]
        for stored in _in_use(lake, group)
        if not any(_day_with_basis(site, model_hash, stored, b) for b in (stored["basis"], stored.get("judged_basis")))
    ]
    if not names:
        return None
    return (
        f"The model or a logger's place has changed since the calibration {_listed(names)}, which is still applied on "
        f"top of it. Run `dmatwin calibrate {site.folder}` again."
    )


def _moved(site: Site, lake: Lake, group: str, model_hash: str | None, day: date) -> str | None:
    term = term_on(lake, group, day)
    if not (term and term.moved_loggers):
        return None
    if term.stored.get("judged_basis") == basis(site, model_hash, term.stored, day):
        return None
    since = f" from {term.first}" if term.first > date.min else ""
    return (
        f"The offsets that the calibration {term.stored['name']} found for {_listed(term.moved_loggers)} are not "
        f"applied{since}, as the settings move or correct those loggers. {_cure(site)}"
    )


def _replaced(site: Site, lake: Lake, group: str, last: date, newest: date) -> str | None:
    """The districts of a calibrated model have gone over to one that nobody has tried to calibrate."""
    if (term := term_on(lake, group, last)) is None:
        return None
    districts = set(lake.state.group_spans[group][-1]["districts"])
    successors = {
        name
        for name, spans in lake.state.group_spans.items()
        for span in spans
        if span["nodes"] and span["first"] <= str(newest) <= span["last"] and districts & set(span["districts"])
    }
    if successors <= {model for (model,) in lake.rows(f"SELECT model FROM {lake.table('calibrations')}")}:
        return None
    return (
        f"The calibration {term.stored['name']} ends with its network file on {last}, and the file that followed has "
        f"none. {_cure(site)}"
    )


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMES_SHOWN]) + f" and {len(names) - _NAMES_SHOWN} more" * (len(names) > _NAMES_SHOWN)


def _cure(site: Site) -> str:
    return f"Run `dmatwin calibrate {site.folder} --dated` on days after the change."
