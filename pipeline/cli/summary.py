"""What the terminal shows after a run."""

from datetime import date
from pathlib import Path
from textwrap import indent
from typing import TYPE_CHECKING

from pipeline.console import one_line, print_table
from pipeline.lake import Lake, literal, read_lake
from pipeline.lake.published import PublishedLake
from pipeline.orchestration.result_warnings import warn_of_results
from pipeline.orchestration.stages import RunResult
from pipeline.site.folder import Site, open_site
from schemas.tables.readings import CONSUMPTION_LAYERS

if TYPE_CHECKING:
    from pipeline.synthetic.misses import Miss

_ROWS_SHOWN = 12  # so that the summary fits one screen
_DIAGNOSES_SHOWN = 4


def print_summary(site: Site, result: RunResult, first: date | None, last: date | None) -> None:
    days = result.days
    done = f"{len(days)} day{'s' * (len(days) > 1)} published, {days[0]} to {days[-1]}" if days else "no day to publish"
    print(f"{site.settings.name}: {result.files} new file{'s' * (result.files != 1)}, {done}.")
    with read_lake(site, PublishedLake) as lake:
        warn_of_results(lake, days, first, last)
        if lake.days("balance"):
            _print_latest(lake, first, last)
            _print_alerts(lake)
            _print_diagnoses(lake)
        elif read := [day for name in CONSUMPTION_LAYERS for day in lake.days(name)]:
            print(f"Validated consumption runs from {min(read)} to {max(read)}. A balance needs a DMA's inflow.")
    if (page := site.reports / "index.html").exists():
        print(f"\nReport: {page}")


def _print_latest(lake: Lake, first: date | None, last: date | None) -> None:
    table = lake.table("balance", first, last)
    day = lake.rows(f"SELECT coalesce(max(day) FILTER (status <> 'incomplete'), max(day)) FROM {table}")[0][0]
    if day is None:
        return
    rows = lake.rows(f"""
        SELECT district, supplied_m3, real_losses_m3,
            format('{{:,.1f}} to {{:,.1f}}', real_losses_low95_m3, real_losses_high95_m3), night_flow_m3_per_h, status
        FROM {lake.table("balance", day, day)} LEFT JOIN {lake.table("night_flow", day, day)} USING (district, day)
        ORDER BY real_losses_m3 DESC NULLS LAST, district""")
    print(f"\nWater balance of {day}")
    header = ("DMA", "supplied m3", "real losses m3", "95% bounds m3", "minimum night flow m3/h", "status")
    print_table(header, rows[:_ROWS_SHOWN])
    if len(rows) > _ROWS_SHOWN:
        print(f"and {len(rows) - _ROWS_SHOWN} DMAs with smaller losses")


def _print_alerts(lake: Lake) -> None:
    if not lake.digests("alerts"):
        return
    rows = lake.rows(f"""
        SELECT kind, district, coalesce(place, subject), started_on, excess_m3_per_h
        FROM {lake.table("alerts")} LEFT JOIN (
            SELECT alert_id, arg_max_null(if(located, 'near pipe ' || best_pipe, NULL), day) AS place
            FROM {lake.table("leak_estimates")} GROUP BY ALL) USING (alert_id)
        WHERE cleared_on IS NULL ORDER BY excess_m3_per_h DESC NULLS LAST, alert_id""")
    print(f"\n{len(rows) or 'No'} open alert{'s' * (len(rows) != 1)}")
    if rows:
        print_table(("kind", "DMA", "where", "since", "m3/h"), rows[:_ROWS_SHOWN], decimals=2)


def _print_diagnoses(lake: Lake) -> None:
    """A fault that shows in several districts is told once."""
    if not lake.digests("diagnoses"):
        return
    rows = lake.rows(f"""
        SELECT finding, string_agg(DISTINCT district, ', ' ORDER BY district), min(first_day), max(last_day),
            min(rivals), arg_min(cure, district)
        FROM {lake.table("diagnoses")} GROUP BY finding
        ORDER BY bool_or(standing) DESC, max(last_day) DESC, bool_or(likeliest) DESC, finding""")
    print(f"\n{len(rows)} suspected fault{'s' * (len(rows) > 1)} of the inputs")
    for finding, districts, first, last, rivals, cure in rows[:_DIAGNOSES_SHOWN]:
        advice, _, lines = cure.partition("\n\n")
        either = f" The data cannot tell this from {rivals}. Apply one cure only." if rivals else ""
        print(f"\n{finding} The days of {districts} from {first} to {last} are provisional.{either}\n{advice}")
        if lines:
            print(f"\n{indent(lines, '    ')}")
    if len(rows) > _DIAGNOSES_SHOWN:
        print(f"\nThe table diagnoses has {len(rows) - _DIAGNOSES_SHOWN} more.")


def print_against_truth(folder: Path) -> None:
    """For a synthetic site, whose true losses are known."""
    from pipeline.synthetic.misses import leak_misses

    site = open_site(folder)
    with read_lake(site) as lake:
        misses = leak_misses(site, lake)
        rows = lake.rows(f"""
            SELECT district, sum(truth.real_losses_m3), sum(ours.real_losses_m3),
                100 * avg(abs(ours.real_losses_m3 / truth.real_losses_m3 - 1)),
                100 * avg((truth.real_losses_m3 BETWEEN real_losses_low95_m3 AND real_losses_high95_m3)::INT)
            FROM {lake.table("balance")} AS ours JOIN read_csv({literal(folder / "truth" / "balance.csv")}) AS truth
            USING (district, day) WHERE status <> 'incomplete' GROUP BY district ORDER BY district""")
    if misses:
        print("\nWhere to look, against the simulation's truth")
    for miss in misses:
        print(one_line(_miss_text(miss)))
    print("\nReal losses over the whole period, against the simulation's truth")
    print_table(("DMA", "true m3", "found m3", "mean daily error %", "days within bounds %"), rows)


def _miss_text(miss: "Miss") -> str:
    estimate, truth = miss.estimate, f"The leak in {miss.district} is truly at {miss.node}."
    if estimate is None or not estimate.located:
        return f"{truth} The loggers could not tell where it is."
    return (
        f"{truth} The best place, pipe {estimate.best_pipe}, misses it by {miss.distance_m:,.0f} m along the mains. "
        f"The search area, of {estimate.area_km:.1f} km or {estimate.area_share:.0%} of the DMA, "
        f"{'holds' if miss.is_in_area else 'does not hold'} it."
    )
