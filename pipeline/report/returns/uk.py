"""Leakage as UK companies report it: in megalitres a day, with customers' supply pipes, as a three-year mean."""

from statistics import fmean

from pipeline.report.locale import Locale
from pipeline.report.returns.system import Field, System, Year, ratio

_M3_PER_ML = 1000
_YEARS = ("year_0", "year_1", "year_2")  # the period, and the two years before it
_SUPPLY_PIPES = ("connections", "supply_pipe_l_per_connection_day")


def fields(locale: Locale, system: System) -> list[Field]:
    def field(key: str, value: float, unit: str, *needs: str) -> Field:
        return Field(locale.text(f"uk.{key}"), value, unit, locale.text(f"uk.{key}_basis"), needs)

    def rate(key: str, m3_per_day: float, *needs: str) -> Field:
        return field(key, m3_per_day / _M3_PER_ML, "Ml/d", "every_district", *needs)

    now = Year(system.real_losses_m3_per_day, system.supply_pipes_m3_per_day)
    years = [now, *system.earlier_years]
    real = system.term("real_losses")
    real_ml_per_day = now.real_losses_m3_per_day / _M3_PER_ML
    return [
        rate("input", system.supplied_m3_per_day),
        Field(
            locale.text("uk.real"),
            real_ml_per_day,
            "Ml/d",
            locale.text("uk.real_basis"),
            ["every_district"],
            limit95=abs(real_ml_per_day) * ratio(real.limit95_m3, abs(real.volume_m3)),
        ),
        rate("supply_pipes", now.supply_pipes_m3_per_day, *_SUPPLY_PIPES),
        rate("total", _leakage_m3_per_day(now), *_SUPPLY_PIPES),
        rate("total_1", _leakage_m3_per_day(years[1]), "year_1", *_SUPPLY_PIPES, "supply_pipes_1"),
        rate("total_2", _leakage_m3_per_day(years[2]), "year_2", *_SUPPLY_PIPES, "supply_pipes_2"),
        rate(
            "total_mean",
            fmean(map(_leakage_m3_per_day, years)),
            *_YEARS,
            *_SUPPLY_PIPES,
            "supply_pipes_1",
            "supply_pipes_2",
        ),
        rate("real_mean", fmean(year.real_losses_m3_per_day for year in years), *_YEARS),
        rate("gap", system.gap_share * system.supplied_m3_per_day, "gap"),
        field("gap_share", 100 * system.gap_share, "%", "gap"),
        field("operability", system.operability_pct, "%", "nights"),
        *(
            Field(f"{locale.text('uk.operability')}: {name}", pct, "%", locale.text("uk.district_basis"))
            for name, pct in system.district_operability_pct.items()
        ),
    ]


def _leakage_m3_per_day(year: Year) -> float:
    return year.real_losses_m3_per_day + year.supply_pipes_m3_per_day
