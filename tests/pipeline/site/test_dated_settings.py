from datetime import date

import pytest

from pipeline.site.folder import open_site
from schemas.errors import SettingsError

BASE = """name = "Town"
timezone = "UTC"
[sensor.FT1]
measures = "flow"
unit = "L/s"
[sensor.FT9]
measures = "flow"
unit = "m3/h"
[district.north]
inflows = ["FT1"]
"""


def site_with(tmp_path, text, base=BASE):
    (tmp_path / "dmatwin.toml").write_text(base + text)
    return open_site(tmp_path)


def test_a_change_holds_until_a_later_one_sets_its_key_again(tmp_path):
    site = site_with(
        tmp_path,
        "[[sensor.FT1.change]]\nfrom = 2025-03-11\nscale = 1\n"
        "[[sensor.FT1.change]]\nfrom = 2025-03-01\nscale = 0.952\noffset = 2\n",
    )
    days = (date(2025, 2, 28), date(2025, 3, 1), date(2025, 3, 10), date(2025, 3, 11))
    sensors = [site.on(day).settings.sensor["FT1"] for day in days]
    assert [(sensor.scale, sensor.offset) for sensor in sensors] == [(1, 0), (0.952, 2), (0.952, 2), (1, 2)]


def test_before_a_change_the_site_is_as_it_was_without_it(tmp_path):
    undated = site_with(tmp_path, "").settings
    site = site_with(tmp_path, 'until = 2025-09-30\n[[district.north.change]]\nfrom = 2025-04-07\ninflows = ["FT9"]\n')
    assert site.on(date(2025, 4, 6)).settings.model_dump(exclude_unset=True) == undated.model_dump(exclude_unset=True)
    stretches = site.stretches(date(2025, 1, 1), date(2025, 12, 31))
    assert [
        (str(first), str(last), [d.inflows for d in then.settings.district.values()]) for first, last, then in stretches
    ] == [
        ("2025-01-01", "2025-04-06", [("FT1",)]),
        ("2025-04-07", "2025-09-30", [("FT9",)]),
        ("2025-10-01", "2025-12-31", []),
    ]


def test_a_district_follows_a_changed_default_until_it_sets_its_own(tmp_path):
    site = site_with(
        tmp_path,
        "[[district.north.change]]\nfrom = 2025-06-01\ntariff_per_m3 = 5\n[district.south]\ntariff_per_m3 = 9\n"
        "[defaults]\ntariff_per_m3 = 1\n[[defaults.change]]\nfrom = 2025-03-01\ntariff_per_m3 = 2\n"
        "[[defaults.change]]\nfrom = 2025-09-01\ntariff_per_m3 = 3\n",
    )
    by_month = [site.on(date(2025, month, 1)).settings.district.values() for month in (1, 3, 6, 9)]
    assert [[district.tariff_per_m3 for district in then] for then in by_month] == [[1, 9], [2, 9], [5, 9], [5, 9]]


def test_a_zone_holds_only_the_districts_of_the_day_and_may_share_their_meters(tmp_path):
    site = site_with(tmp_path, 'from = 2025-05-01\n[district.zone]\ninflows = ["FT1"]\ncontains = ["north"]\n')
    assert [site.on(date(2025, month, 1)).settings.district["zone"].contains for month in (4, 5)] == [(), ("north",)]


def test_the_network_changes_on_its_day(tmp_path):
    for name in ("old.inp", "new.inp"):
        (tmp_path / name).touch()
    site = site_with(tmp_path, '[[change]]\nfrom = 2025-05-01\nnetwork = "new.inp"\n', 'network = "old.inp"\n' + BASE)
    assert [then.settings.network for _, _, then in site.stretches()] == ["old.inp", "new.inp"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[[district.north.change]]\nfrom = 2025-04-07\ninflows = ["FT7"]', "2025-04-07: district.north.inflows: no"),
        (
            '[district.east]\nfrom = 2025-04-07\ninflows = ["FT1"]',
            "2025-04-07: district.east.inflows: 'FT1' is already",
        ),
        ('[[sensor.FT1.change]]\nfrom = 2025-04-07\nunit = "bar"', "sensor.FT1: the change from 2025-04-07: unit"),
        ("[[sensor.FT1.change]]\nfrom = 2025-04-07\nscal = 2", "2025-04-07 has 'scal'.*scale"),
        ("[[sensor.FT1.change]]\nfrom = 2025-04-07\nuntil = 2025-05-01\nscale = 2", "add another"),
        ("[[sensor.FT1.change]]\nfrom = 2025-04-07T10:00:00\nscale = 2", "start of a local day"),
        ("[[sensor.FT1.change]]\nscale = 2", "sensor.FT1.change.1.from: this key is required"),
        ("[sensor.FT1.change]\nfrom = 2025-04-07\nscale = 2", r"write each as \[\[sensor.FT1.change\]\]"),
        ("".join(f"[[sensor.FT1.change]]\nfrom = 2025-04-07\nscale = {n}\n" for n in (2, 3)), "2025-04-07.*'scale'"),
        ('[[change]]\nfrom = 2025-04-07\nnetwork = "gone.inp"', "2025-04-07: network: the file 'gone.inp'"),
        ('[[change]]\nfrom = 2025-04-07\ntimezone = "UTC"', "no key that can change"),
        ("from = 2025-04-07\nuntil = 2025-04-06", "before its first"),
        ('contains = ["nort"]', "no district 'nort'"),
        ('contains = ["zone"]\n[district.zone]\ncontains = ["north"]', "inside itself"),
        ('[district.east]\nformerly = "north"', "'north' is still a district"),
    ],
)
def test_errors_name_the_key_and_the_date(tmp_path, text, message):
    with pytest.raises(SettingsError, match=message):
        site_with(tmp_path, text)


@pytest.mark.parametrize("line", ['formerly = "a"', 'contains = ["north"]', "from = 2025-03-01", "until = 2025-03-01"])
def test_the_defaults_take_no_key_of_one_district(tmp_path, line):
    with pytest.raises(SettingsError, match=f"defaults: '{line.split()[0]}' describes one district. Move it"):
        site_with(tmp_path, f"[defaults]\n{line}\n")


def test_a_copy_with_other_keys_has_them_on_every_day_and_leaves_the_original_alone(tmp_path):
    settings, day = site_with(tmp_path, "until = 2025-09-30\n").settings, date(2025, 1, 1)
    copy = settings.model_copy(update={"timezone": "Europe/Rome"})
    assert (copy.on(day).timezone, settings.on(day).timezone) == ("Europe/Rome", "UTC")
