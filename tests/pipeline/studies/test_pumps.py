import pytest
from pytest import approx

from tests.pipeline.studies.asking import LEAKS, STREET, ask, column, refusal, street_loss_m, written
from twin.hydraulics.network_reader import read_network
from twin.hydraulics.toolkit import EN, Project

# Two pumps, which each give 20 m3/h at 45 m, take the valve's place and lift from a level of 20 m.
PUMPED = STREET.replace("R 100", "R 20").replace(
    "[VALVES]\nV IN OUT 150 PRV 60 0", "[PUMPS]\nU1 IN OUT HEAD C\nU2 IN OUT HEAD C\n[CURVES]\nC 20 45"
)


def test_a_sole_source_follows_the_system_curve(tmp_path):
    found = ask("pumps", written(tmp_path, PUMPED), "--service-pressure", 20, "--flow", 24)
    assert found["duty"]["head_m"] == approx(30 + street_loss_m(1.6), abs=0.02)
    loads = [stage["load_pct"] / 50 for stage in found["staging"]]
    heads_m = [30 + street_loss_m(load) for load in loads]
    assert column(found["staging"], "set_point_m") == approx(heads_m, abs=0.03)

    def fewest(load, head_m):
        return next((n for n in (1, 2) if 60 - 15 * (15 * load / n / 20) ** 2 >= head_m), None)

    counts = list(map(fewest, loads, heads_m))
    assert column(found["staging"], "pumps_by_curve") == column(found["staging"], "pumps_needed") == counts
    assert set(counts) == {1, 2, None}


def test_energy_under_a_tariff_by_hand(tmp_path):
    prices = ("--energy-price", "08:00=0.2", "--energy-price", "19:30=0.1")
    pump = ask("pumps", written(tmp_path, PUMPED), *prices)["energy"][0]
    night_kw, day_kw = (9.81 * q / 3600 * (60 - 15 * (q / 20) ** 2) / 0.75 for q in (7.5, 15))
    assert pump["energy_kwh"] == approx(12 * (night_kw + day_kw), rel=1e-3)
    assert pump["cost"] == approx(12 * 0.1 * night_kw + (11.5 * 0.2 + 0.5 * 0.1) * day_kw, rel=1e-3)
    assert pump["leaked_kwh"] == 0


def test_the_leaked_share_of_energy_is_that_of_the_water_pumped(tmp_path):
    # A leak ahead of the pumps costs them nothing.
    model = PUMPED.replace("R 20", "R 25") + LEAKS + "[EMITTERS]\nIN 1\n"
    pump = ask("pumps", written(tmp_path, model))["energy"][0]
    assert pump["leaked_kwh"] / pump["energy_kwh"] == approx(1 - 270 / pump["volume_m3"], rel=1e-3)
    assert pump["cost"] is None


def test_energy_and_cost_agree_with_epanet(tmp_path):
    energy = "[CURVES]\nE 5 50\nE 20 80\n[PATTERNS]\nPRICE 1 2 3\n[TIMES]\nDuration 24\n"
    energy += "[ENERGY]\nGlobal Price 0.1\nGlobal Pattern PRICE\nPump U1 Efficiency E\n"
    model = written(tmp_path, PUMPED + energy)
    network, power_kw = read_network(model), []
    with Project(network.text) as project:
        project.open_hydraulics()
        project.call("initH", 0)
        for _ in range(24):
            project.call("runH")
            power_kw.append(project.call("getlinkvalue", network.link("U1") + 1, EN.EN_ENERGY))
            project.call("nextH")
    pump = ask("pumps", model)["energy"][0]
    assert pump["energy_kwh"] == approx(sum(power_kw), rel=2e-3)
    assert pump["cost"] == approx(sum(kw * 0.1 * (1 + n % 3) for n, kw in enumerate(power_kw)), rel=2e-3)


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (STREET, (), "has no pump"),
        (PUMPED, ("--pump", "U3"), "Did you mean"),
        (PUMPED, ("--pump", "PA"), "Name a pump"),
        (PUMPED, ("--flow", 500), "cannot take 500"),
        (PUMPED, ("--node", "A"), "--flow"),
        (STREET + "[STATUS]\nFEED Closed\n", ("--node", "A", "--flow", 5), "no reservoir or tank"),
        (PUMPED, ("--energy-price", "7=0.1"), "not a time of day"),
        (PUMPED, ("--energy-price", "0.2", "--energy-price", "07:00=0.1"), "one value alone"),
    ],
)
def test_wrong_calls(tmp_path, model, arguments, message):
    assert message in refusal("pumps", written(tmp_path, model), *arguments)


def test_a_rising_main_with_no_suitable_pipe_names_the_range(tmp_path):
    text = "flow_m3_per_h = 100\nlength_m = 900\nlift_m = 30\nenergy_price_per_kwh = 0.1\n"
    file = written(tmp_path, text + "[[pipe]]\ndiameter_mm = 80\nprice_per_m = 20\n", "main.toml")
    assert "119 to 266 mm" in refusal("rising-main", file)
