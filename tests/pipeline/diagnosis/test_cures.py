import tomllib
from pathlib import Path

from pytest import approx

from pipeline.diagnosis import cures
from pipeline.diagnosis.episodes import Episode
from pipeline.site.folder import Site
from schemas.settings.site import Settings
from schemas.settings.source import Source
from tests.pipeline.diagnosis.test_episodes import day, verdicts

SETTINGS = """name = "Test"
timezone = "UTC"
[defaults]
meter_under_registration_pct = 4
[district.a]
inflows = ["F.1"]
[sensor."F.1"]
measures = "flow"
unit = "L/s"
scale = 2.0
offset = 0.5
"""


def cured(cure_of, episode, text=SETTINGS):
    def parsed(text):
        return Settings.model_validate(tomllib.loads(text))

    return parsed(text + cure_of(Site(Path(), parsed(text)), episode).partition("\n\n")[2])


def test_a_bias_is_taken_out_of_the_scale_that_is_set_and_only_on_its_days():
    episode = Episode(verdicts(range(20, 30), began=12, subject="F.1", size=0.25), day(29), is_standing=False)
    sensor = cured(cures.of_bulk_meter, episode).sensor["F.1"]
    found = [(sensor.on(day(n)).scale, sensor.on(day(n)).offset) for n in (11, 12, 29, 30)]
    assert found == [(2, 0.5), (1.6, 0.4), (1.6, 0.4), (2, 0.5)]


def test_a_meter_that_drifts_is_corrected_in_steps():
    drifting = [one._replace(size=0.004 * n) for n, one in enumerate(verdicts(range(10, 66), subject="F.1"), 10)]
    sensor = cured(cures.of_bulk_meter, Episode(drifting, day(65), is_standing=True)).sensor["F.1"]
    assert [2 / sensor.on(day(n)).scale - 1 for n in (10, 55)] == approx([0.06, 0.24], abs=0.02)


def test_under_registration_compounds_with_the_default():
    episode = Episode(verdicts(range(8, 20), kind="under_registration", subject="", size=0.2), day(19), True)
    assert cured(cures.of_under_registration, episode).on(day(3)).district["a"].meter_under_registration_pct == 20


def test_a_clock_that_went_wrong_on_a_day_is_shifted_from_then_on_top_of_its_shift():
    keys = {"kind": "scada", "files": "*.csv"}
    episode = Episode(verdicts(range(20, 30), began=12, kind="clock_offset"), day(29), is_standing=True)
    cure = cures.of_clock(Source(**keys, shift_hours=0.5), episode, 1, day(0))
    source = Source(**keys, **tomllib.loads(cure.partition("\n\n")[2]))
    assert [source.shift_h_on(day(n)) for n in (11, 12)] == [0.5, -0.5]
