"""What the lake remembers beside its tables. It is stored in the manifest, so it is committed with them.

Most of it is fingerprints of what a table was last made from, by which a run tells what is out of date.
Days are ISO dates, as JSON has no other form for them.
"""

from dataclasses import dataclass, field, fields
from typing import Any, NotRequired, Self, TypedDict


class IngestedFile(TypedDict):
    """One content, read in one way. A database source is one such file."""

    names: list[str]  # the name that wins comes first
    content: str  # a hash of its bytes
    reading: str  # a fingerprint of the settings that it was read with
    kind: str
    size: int
    rows: int
    days: list[str]  # first and last
    version: int  # among the contents that one name has had
    shifts_h: NotRequired[dict[str, float]]  # what has been added to its times, from each day on


class Arrivals(TypedDict):
    """How fresh samples have been arriving."""

    newest_s: float  # the time of the newest one
    waits_s: list[int]  # at each of the last deliveries, the age of what had been the newest until then


class FilledMeters(TypedDict):
    """What the missing data of customer meters were filled from."""

    inputs: str
    days: dict[str, str]
    settled: NotRequired[list[str]]  # the day on which `settled_reads` ends, and a fingerprint of what it stands for


class GroupFacts(TypedDict):
    """A group is the districts that share a network file, and so are solved together."""

    districts: list[str]
    sensors: list[str]
    judged: list[str]  # the sensors whose fit it reports
    nodes: int
    free_tanks: (
        bool  # some tank has no level sensor, or water age is asked for, so each day starts where the last ended
    )
    failure: str | None  # why it has no twin although it has a network
    key: str  # a fingerprint of its settings


class GroupSpan(GroupFacts):
    """A group over consecutive days on which nothing about it changed, its customers aside."""

    first: str
    last: str
    model: str  # a fingerprint of its network file and its tanks' shapes
    watching: dict[str, str]  # a fingerprint of each sensor that `key` leaves out, as it only checks the twin
    tank_volumes: dict[str, list[list[float]]]  # levels and volumes, by sensor
    mains_km: dict[str, float | None]  # from the model, by district
    boundaries: dict[str, str]  # a fingerprint of each district's meters and nodes
    windows: dict[str, str]  # and of all that must stay the same through a window of days, by district
    loggers: dict[str, dict[str, str]]  # by district and tag: a fingerprint of each pressure logger's place
    outlets: dict[str, dict[str, str]]  # the same for the loggers that drive its valves
    settings_notes: NotRequired[dict[str, list[str]]]  # of the districts whose settings keep their days provisional


class StoredCalibration(TypedDict):
    name: str
    # The fields of twin.loading.adjustments.Calibration. A dated one has those by link in `calibration_links`.
    values: dict[str, Any]
    basis: str  # a fingerprint of the model and the loggers that it corrects
    judged_basis: NotRequired[str]  # the same of those on which it last held its own against a new fit


class Places(TypedDict):
    """Which district each sensor lies in, and which districts touch."""

    district: dict[str, str]  # by sensor
    loggers: dict[str, list[str]]  # the rest by district
    neighbours: dict[str, list[str]]
    possible_neighbours: dict[str, list[str]]


class CachedPlaces(TypedDict):
    key: str
    places: Places  # from the start
    changes: dict[str, Places]  # by day, the entries that differ from then on


class AlertInputs(TypedDict):
    """What the alerts were last judged from."""

    rules: str
    prices: str
    leaks: dict[str, str]  # by day, for the leak detectors
    spells: dict[str, str]  # by day, for the episodes of other trouble; the lake's format fixes this name
    newest: str  # the last day with samples
    is_held: NotRequired[bool]  # the episodes and the notifications wait for the twin to be solved again


class Edit(TypedDict):
    """One difference in the inputs, remembered until every day that it can move has been published again."""

    kind: str  # one of pipeline.daily.restatement.causes.KINDS
    text: str
    districts: list[str]  # that it concerns directly; empty for all
    first: str
    last: str
    dated: str  # the lines that would date it instead, if any would
    summed_until: str  # the last day whose series have followed it; empty if none has


class SeenInputs(TypedDict):
    """The inputs as the last run saw them, against which the next finds its edits."""

    settings: dict[str, Any]  # the keys as the file gives them
    models: dict[str, str]  # a hash of each file's bytes
    calibrations: dict[str, str]  # names, by group and first day


@dataclass
class LakeState:
    # Ingest
    timezone: str | None = None  # in which the tables are cut into days
    ingested: dict[str, IngestedFile] = field(default_factory=dict)  # by file id
    inbox: dict[str, list[Any]] = field(default_factory=dict)  # each file's stamp and hash, to spare hashing it again
    polled: dict[str, list[Any]] = field(default_factory=dict)  # each database's newest time, and a hash of its rows
    register_key: str | None = None
    matched_ids_key: list[dict[str, str]] | None = None
    known_volumes_key: str | None = None
    repair_log_key: str | None = None
    weather_key: str | None = None
    arrivals: Arrivals | None = None
    silent_until_s: int | None = None  # the present hour, while all telemetry is overdue
    # Validation
    derivations: dict[str, str] = field(default_factory=dict)  # the version that each step was last done by
    stale_sample_days: list[str] = field(default_factory=list)  # `scada` lags the raw readings on these
    stale_read_days: list[str] = field(default_factory=list)  # and `consumption` on these
    scada_rules_key: str | None = None  # the sensors' keys from the start
    scada_change_keys: dict[str, str] = field(default_factory=dict)  # and their changes, by day
    filled_meters: FilledMeters | None = None
    # Daily results
    layout_key: str | None = None  # what the groups and the meters' places were worked out from
    groups: dict[str, GroupFacts] = field(default_factory=dict)  # each as it last stood
    group_spans: dict[str, list[GroupSpan]] = field(default_factory=dict)
    renamed: dict[str, str] = field(default_factory=dict)  # the name that each former name's rows were given
    district_days_key: str | None = None  # the settings and models that `district_days` was made from
    customer_keys: dict[str, str] = field(default_factory=dict)  # and the register, by day
    series_keys: dict[str, str] = field(default_factory=dict)  # by day
    forecast_keys: dict[str, str] = field(default_factory=dict)  # by day of issue
    verdict_keys: dict[str, str] = field(default_factory=dict)  # by day
    diagnoses_key: str | None = None  # what the episodes and their cures were made from
    owners_key: str | None = None  # the districts and sensors that results were published for
    settled_keys: dict[str, str] = field(
        default_factory=dict
    )  # by day: the inputs that its results were up to date with
    indicators_key: str | None = None  # the settings that the months were added up with
    month_keys: dict[str, str] = field(default_factory=dict)  # and the districts' sizes, by month
    calibrations: dict[str, StoredCalibration] = field(default_factory=dict)  # by group: that in use from the start
    # By group and first day: those that took its place. None is the utility's model as it is.
    dated_calibrations: dict[str, dict[str, StoredCalibration | None]] = field(default_factory=dict)
    # By calibration and first day: the loggers that are not as they were when their offsets were fitted.
    moved_loggers: dict[str, dict[str, list[str]]] = field(default_factory=dict)
    # Restatements
    seen_inputs: SeenInputs | None = None
    edits: list[Edit] = field(default_factory=list)
    explained_until_us: int = 0  # the newest row of the histories that has been given its cause
    unexplained_from: str | None = None  # the first day on which `balance_history` has gained rows since
    # By district, the ISO days whose balance the run in hand has written. It may solve them again with located leaks.
    fresh_balances: dict[str, list[str]] = field(default_factory=dict)
    # Alerts
    alert_places: CachedPlaces | None = None
    alert_inputs: AlertInputs | None = None
    followed_keys: dict[str, str] = field(default_factory=dict)  # by day: what leaks were followed by pressure from
    repair_keys: dict[str, str] = field(default_factory=dict)  # what the repairs were last placed and measured from
    night_due: str | None = None  # the latest day whose night is over by the scheduler's clock

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        keys = {one.name: _STORED_AS.get(one.name, one.name) for one in fields(cls)}
        return cls(**{name: stored[key] for name, key in keys.items() if key in stored})

    def to_json(self) -> dict[str, Any]:
        return {_STORED_AS.get(name, name): value for name, value in vars(self).items() if value}


# The manifest's keys are part of the lake's format. A field that is not listed is stored under its own name.
_STORED_AS = {
    "ingested": "taken",
    "register_key": "register",
    "matched_ids_key": "matched",
    "known_volumes_key": "known_volumes",
    "stale_sample_days": "stale_scada",
    "stale_read_days": "stale_amr",
    "scada_rules_key": "scada_rules",
    "filled_meters": "filled",
    "layout_key": "layout",
    "series_keys": "series",
    "owners_key": "owners",
    "indicators_key": "indicators",
    "alert_inputs": "alerts",
}
