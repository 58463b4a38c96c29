"""Writes a synthetic site, with what truly happened in it."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from pipeline.days import day_range
from pipeline.site.folder import SETTINGS_FILE
from pipeline.synthetic.consumption import STEPS_PER_HOUR, metered_use_m3
from pipeline.synthetic.plan import DEMO, MisplacedBusiness, Plan
from pipeline.synthetic.reads import write_reads
from pipeline.synthetic.scada import write_scada
from pipeline.synthetic.settings_text import UNAUTHORISED_USE_PCT, UNDER_REGISTRATION_PCT, network_file, settings_text
from pipeline.synthetic.streets import network_text
from pipeline.synthetic.town import HOME_M3_PER_H, ORIGIN_M, District, TrueEvent, day_of_step, lay_town
from pipeline.synthetic.truth import Flows, solve_truth
from schemas.errors import SettingsError
from twin.arrays import Floats

# Per m3 that truly passes a customer meter: what the meter shows, and that m3 with the unauthorised consumption.
REGISTERED_PER_METERED = 1 - UNDER_REGISTRATION_PCT / 100
CONSUMED_PER_METERED = 1 + REGISTERED_PER_METERED * UNAUTHORISED_USE_PCT / 100


def write_site(folder: Path, plan: Plan = DEMO) -> None:
    """Write a site into a new or empty folder. The same plan gives the same files."""
    require_empty(folder)
    districts = lay_town(plan)
    use_m3, networks, true_events = {}, {}, []
    flows: dict[str, Flows] = {}
    for district in districts:
        use_m3[district.name], on_meters = metered_use_m3(plan, district)
        true_events += on_meters
    for cascade in [[district] for district in districts] if plan.separate_networks else [districts]:
        mean_demands = [district.at_junctions(district.meter_size) * HOME_M3_PER_H for district in cascade]
        text = network_text(
            [district.streets for district in cascade], mean_demands, ORIGIN_M if plan.is_on_earth else (0, 0)
        )
        networks[network_file(plan, cascade[0])] = text
        demands = {d.name: d.at_junctions(use_m3[d.name]) * STEPS_PER_HOUR * CONSUMED_PER_METERED for d in cascade}
        solved, on_mains = solve_truth(plan, cascade, text, demands)
        flows |= solved
        true_events += on_mains

    try:
        true_events += write_scada(folder / "inbox/scada", plan, districts, flows)
        true_events += write_reads(
            folder / "inbox", plan, districts, np.vstack([*use_m3.values()]) * REGISTERED_PER_METERED
        )
        tables = {
            "meters.csv": _register(plan, districts),
            "truth/balance.csv": _true_balance(plan, use_m3, flows),
            "truth/events.csv": pd.DataFrame(true_events, columns=TrueEvent._fields),
        }
        texts = networks | {name: table.to_csv(index=False, lineterminator="\n") for name, table in tables.items()}
        # The settings come last: a folder left half written is then not a site.
        for name, text in (texts | {SETTINGS_FILE: settings_text(plan, districts)}).items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_text(text, encoding="utf-8", newline="\n")
    except OSError as error:
        raise SettingsError(f"{folder} cannot be written: {error.strerror}. Name another folder.") from None


def require_empty(folder: Path) -> None:
    try:
        taken = folder.exists() and (not folder.is_dir() or any(folder.iterdir()))
    except OSError as error:
        raise SettingsError(f"{folder} cannot be opened: {error.strerror}. Name another folder.") from None
    if taken:
        raise SettingsError(f"{folder} is not an empty folder, and nothing in it was changed. Name a new folder.")


def _register(plan: Plan, districts: Sequence[District]) -> pd.DataFrame:
    misplaced_in = {event.district for event in plan.events if isinstance(event, MisplacedBusiness)}
    misplaced = [district.meter_ids[0] for district in districts if district.name in misplaced_in]
    register = pd.concat(
        pd.DataFrame(
            {
                "meter_id": district.meter_ids,
                "node": np.array(district.streets.junctions)[district.meter_junction],
                "category": ["commercial"] + ["residential"] * (plan.homes - 1),
            }
        )
        for district in districts
    )
    nodes = register["node"].mask(register["meter_id"].isin(misplaced), districts[-1].streets.junctions[0])
    return register.assign(node=nodes)


def _true_balance(plan: Plan, use_m3: Mapping[str, Floats], flows: Mapping[str, Flows]) -> pd.DataFrame:
    day = day_of_step(plan)
    tables = []
    for name, state in flows.items():
        metered_m3 = np.bincount(day, use_m3[name].sum(axis=0))
        columns = {
            "day": day_range(plan.first_day, plan.last_day),
            "district": name,
            "supplied_m3": np.bincount(day, state.supplied_m3_per_h) / STEPS_PER_HOUR,
            "registered_m3": metered_m3 * REGISTERED_PER_METERED,
            "consumed_m3": metered_m3 * CONSUMED_PER_METERED,
            "real_losses_m3": np.bincount(day, state.leakage_m3_per_h) / STEPS_PER_HOUR,
        }
        tables.append(pd.DataFrame(columns).round(3))
    return pd.concat(tables)
