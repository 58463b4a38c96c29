"""A utility keeps a site for a year. It writes each event down as the manual says, and closes each month."""

from datetime import date
from types import SimpleNamespace

import pandas as pd
import pytest

from pipeline import query_site
from pipeline.daily.periods.sums import utility_balance
from pipeline.lake import read_lake
from pipeline.orchestration import scheduled
from pipeline.site.folder import open_site
from tests.simulated_year import BURST, HOURS, METERS, MOVED, REMOVED, ZONE, model, simulate
from tests.sites import AMR, SCADA, write_file, write_settings
from tests.support import dmatwin
from tests.twin_sites import sensor

pytestmark = pytest.mark.slow

TOP = 'network = "model.inp"\nmeters = "meters.csv"'
SENSORS = (
    sensor("N1", link="NORTH")
    + sensor("E", link="EAST")
    + sensor("S", link="SOUTH")
    + sensor("P", "pressure", node="n1")
)
NORTH = '[district.north]\ninflows = ["N1"]\noutflows = ["E"]\nloggers = ["P"]\n'
EAST = '[district.east]\ninflows = ["E"]\n'
RIVERSIDE = '[district.riverside]\ninflows = ["E"]\n'
SOUTH = '[district.south]\ninflows = ["S"]\n'
HILL = '[district.hill]\ninflows = ["S"]\noutflows = ["W"]\n'
WEST = '[district.west]\ninflows = ["W"]\n'
TOWN = '[district.town]\ninflows = ["Z"]\ncontains = ["north", "riverside", "hill", "west"]\n'
REGISTER = "meter_id,node,removed,from,until\n" + "".join(f"{name},{node},,,\n" for name, node in METERS.items())
LATE_METER, LATE_HOURS = "w2-1", slice("2025-03-10", "2025-03-24")
RUNS = ((1,), (2, 3), (4, 5), (6, 7, 8), (9, 10), (11, 12))  # the months that each run brings
NOTE = "Crew 2 goes on Monday"


def start(folder, body):
    write_settings(folder, AMR + SCADA + SENSORS + body, ZONE, TOP)
    write_file(folder, "model.inp", model())
    write_file(folder, "meters.csv", REGISTER)
    write_file(
        folder, "inbox/amr/first.csv", pd.DataFrame({"meter_id": METERS.keys(), "time": HOURS[0], "reading": 50_000})
    )
    return folder


def deliver(folder, name, samples, registers_l):
    if samples is not None:
        write_file(
            folder, f"inbox/scada/{name}.csv", samples.dropna(axis=1, how="all").round(4).reset_index(names="time")
        )
    reads = (
        registers_l.shift(freq="1h").reset_index(names="time").melt("time", var_name="meter_id", value_name="reading")
    )
    write_file(folder, f"inbox/amr/{name}.csv", reads.dropna())


def succeed(*arguments):
    outcome = dmatwin(*arguments)
    assert outcome.status == 0, outcome.err
    return outcome


def run(folder):
    return succeed("run", folder, "--workers", 1).err


def edit(folder, old, new, name="dmatwin.toml"):
    text = (folder / name).read_text(encoding="utf-8")
    assert text.count(old) == 1
    write_file(folder, name, text.replace(old, new))


def add(folder, *lines):
    with (folder / "dmatwin.toml").open("a", encoding="utf-8") as file:
        file.write("\n".join(["", *lines, ""]))


def write_down_events(folder, month):
    match month:
        case 2:  # a new inlet meter under a new tag
            add(
                folder, sensor("N2", link="NORTH"), "[[district.north.change]]", "from = 2025-02-12", 'inflows = ["N2"]'
            )
        case 3:  # the logger is moved 16 m down the hill
            add(folder, "[[sensor.P.change]]", "from = 2025-03-18", 'node = "n2"')
        case 4:  # a customer moves to another district
            edit(folder, f"{MOVED},n2,,,\n", f"{MOVED},n2,,,2025-04-08\n{MOVED},e1,,2025-04-09,\n", "meters.csv")
        case 5:  # a meter reads 5% high for a month
            add(folder, "[[sensor.S.change]]", "from = 2025-05-01", "scale = 0.9524")
            add(folder, "[[sensor.S.change]]", "from = 2025-05-31", "scale = 1")
        case 6:  # four meters are removed
            for name in REMOVED:
                edit(folder, f"{name},{METERS[name]},,", f"{name},{METERS[name]},2025-06-10,", "meters.csv")
        case 7:  # a meter's unit changes, and the logger is blocked for six days
            add(folder, "[[sensor.E.change]]", "from = 2025-07-15", 'unit = "L/s"')
            add(folder, "[[sensor.P.change]]", "from = 2025-07-03", "exclude = true")
            add(folder, "[[sensor.P.change]]", "from = 2025-07-09", "exclude = false")
        case 9:  # a district is renamed during its burst
            edit(folder, EAST, f'{RIVERSIDE}formerly = "east"\n')
        case 10:  # a district is split
            edit(folder, SOUTH, f"{SOUTH}until = 2025-10-06\n")
            add(folder, sensor("W", link="WEST"), f"{HILL}from = 2025-10-07", f"{WEST}from = 2025-10-07")
        case 11:  # a zone is declared around the districts
            add(folder, sensor("Z", link="TRUNK"), f"{TOWN}from = 2025-11-04")
        case 12:  # a main is relaid
            write_file(folder, "relaid.inp", model(relaid=True))
            add(folder, "[[change]]", "from = 2025-12-02", 'network = "relaid.inp"')


def figures(folder, month):
    """All that was filed for a month, under today's names."""
    return [
        query_site(folder, f"FROM {table} WHERE month({day}) = {month}")
        .replace({"district": {"east": "riverside"}})
        .sort_values(["district", day], ignore_index=True)
        for table, day in (("balance", "day"), ("balance_monthly", "month"))
    ]


def errors(folder, truth):
    """Each day's, in m3, beside the truth."""
    found = query_site(folder, "FROM balance").astype({"day": truth.index.dtypes["day"]}).set_index(["district", "day"])
    return found[truth.columns] - truth.loc[found.index]


@pytest.fixture(scope="module")
def year(tmp_path_factory):
    """At first, north's `outflows` lack the meter that feeds east."""
    simulated = simulate(eventful=True)
    folder = start(tmp_path_factory.mktemp("year"), NORTH.replace('outflows = ["E"]\n', "") + EAST + SOUTH)
    lived = SimpleNamespace(folder=folder, truth=simulated.truth, said={}, filed={})
    on_time_l = simulated.registers_l.copy()
    on_time_l.loc[LATE_HOURS, LATE_METER] = None
    for months in RUNS:
        for month in months:
            name = f"2025-{month:02}"
            deliver(folder, name, simulated.samples.loc[name], on_time_l.loc[name])
            write_down_events(folder, month)
        if month == 12:
            deliver(folder, "late", None, simulated.registers_l.loc[LATE_HOURS, [LATE_METER]])
        lived.said[month] = run(folder)
        if month == 1:
            lived.first_check = succeed("check", folder).err
            edit(folder, 'loggers = ["P"]', 'outflows = ["E"]\nloggers = ["P"]')
            lived.correction = run(folder)
        if month == 8:
            (lived.burst_id,) = query_site(folder, "FROM alerts WHERE kind = 'burst' AND cleared_on IS NULL").alert_id
            succeed("alerts", folder, lived.burst_id, "--ack", "--note", NOTE)
        for ended in months:
            succeed("close", folder, "--period", f"2025-{ended:02}")
            lived.filed[ended] = figures(folder, ended)
        if month == 10:
            lived.calibrated = scheduled.recalibrate(str(folder), "2025-10-31")
    return lived


@pytest.fixture(scope="module")
def uneventful(tmp_path_factory):
    """The errors at a site that had its last districts all along. South is the sum of its two parts."""
    simulated = simulate(eventful=False)
    body = sensor("W", link="WEST") + sensor("Z", link="TRUNK") + NORTH + RIVERSIDE + HILL + WEST + TOWN
    folder = start(tmp_path_factory.mktemp("uneventful"), body)
    deliver(folder, "2025", simulated.samples, simulated.registers_l)
    run(folder)
    found = errors(folder, simulated.truth)
    return pd.concat([found, pd.concat({"south": found.loc["hill"] + found.loc["west"]}, names=["district"])])


def test_each_district_has_a_balance_on_each_day_of_its_life(year):
    lives = query_site(
        year.folder,
        """SELECT district, min(day)::VARCHAR, max(day)::VARCHAR, count(*) FILTER (status <> 'incomplete')
        FROM balance GROUP BY 1 ORDER BY 1""",
    )
    assert lives.to_numpy().tolist() == [
        ["hill", "2025-10-07", "2025-12-31", 86],
        ["north", "2025-01-01", "2025-12-31", 365],
        ["riverside", "2025-01-01", "2025-12-31", 365],
        ["south", "2025-01-01", "2025-10-06", 279],
        ["town", "2025-11-04", "2025-12-31", 58],
        ["west", "2025-10-07", "2025-12-31", 86],
    ]


@pytest.mark.parametrize(("figure", "slack", "most"), [("supplied_m3", 0.01, 0.04), ("real_losses_m3", 0.04, 0.25)])
def test_each_day_is_as_near_the_truth_as_with_no_events(year, uneventful, figure, slack, most):
    """`slack` is a share of the truth. It allows for the two years' different consumption, which meters miss 2% of."""
    error_m3 = errors(year.folder, year.truth)[figure].abs()
    true_m3, usual_m3 = year.truth.loc[error_m3.index, figure], uneventful.loc[error_m3.index, figure].abs()
    excess = (error_m3 - usual_m3) / true_m3
    assert (excess < slack).all(), excess.nlargest(20)
    assert (error_m3 / true_m3).groupby("district").mean().max() < most


@pytest.mark.parametrize("figure", ["supplied_m3", "real_losses_m3"])
def test_the_year_is_as_near_the_truth_as_with_no_events(year, uneventful, figure):
    error_m3 = errors(year.folder, year.truth)[figure].abs()
    assert error_m3.sum() < 1.1 * uneventful.loc[error_m3.index, figure].abs().sum()


def test_only_the_burst_raises_a_leak_alert_and_it_keeps_its_id_and_note(year):
    leaks = query_site(year.folder, "FROM alerts WHERE kind IN ('burst', 'rising_leakage', 'customer_leak')")
    assert leaks[["alert_id", "district"]].to_numpy().tolist() == [[year.burst_id, "riverside"]]
    assert abs(leaks.started_on[0] - pd.Timestamp(BURST[0])) < pd.Timedelta(days=1)
    assert abs(leaks.cleared_on[0] - pd.Timestamp(BURST[1])) < pd.Timedelta(days=3)
    assert NOTE in succeed("alerts", year.folder, year.burst_id).out
    ever_raised = query_site(year.folder, "SELECT DISTINCT alert_id FROM alert_log WHERE alert_id LIKE 'L-%'")
    assert ever_raised.alert_id.tolist() == [year.burst_id]


def test_no_closed_figure_moves(year):
    assert year.calibrated == 1
    for month, filed in year.filed.items():
        for then, now in zip(filed, figures(year.folder, month), strict=True):
            assert len(then) and then.closed.all()
            pd.testing.assert_frame_equal(then, now, check_exact=True)


def test_only_late_reads_and_the_calibration_would_have_moved_a_closed_month(year):
    """So it is the dates that keep the past true, and not only the closing."""
    changed = query_site(year.folder, "SELECT DISTINCT month(month) AS month FROM closed_changes ORDER BY 1")
    # April's first days are estimated over a window that reaches back to the late reads of March.
    assert [month for month in changed.month if month != 4] == [3, 10]
    april = query_site(year.folder, "SELECT DISTINCT district FROM closed_changes WHERE month(month) = 4")
    assert set(april.district) <= {"south"}


def test_the_missing_outflow_is_found_and_its_correction_is_told(year):
    assert "outflows" in year.first_check and "north" in year.first_check
    assert 'district.north.outflows was set to ["E"]' in year.correction


def test_no_dated_event_is_told_as_a_restatement(year):
    assert [text for text in year.said.values() if "date the change" in text or "No open day moves" in text] == []


def test_check_describes_each_district_as_it_last_stood(year):
    checked = succeed("check", year.folder)
    assert "district south until 2025-10-06: " in checked.out and "district west from 2025-10-07: " in checked.out
    assert checked.err == "" and "scratch" not in checked.out


def test_the_zone_counts_its_water_once(year):
    site = open_site(year.folder)
    with read_lake(site) as lake:
        total = utility_balance(site, lake, date(2025, 12, 1), date(2025, 12, 31))
    true_m3 = year.truth.loc["town"].loc["2025-12", "supplied_m3"].sum()
    assert total.terms["supplied"].volume_m3 == pytest.approx(true_m3, rel=0.01)
