"""The lists that add up to a figure: its days, its districts, its bulk meters and its customer meters."""

from collections.abc import Sequence

import pandas as pd

from pipeline.daily.periods.nesting import TRANSFER_TERMS
from pipeline.report.origin.bulk_meters import BulkMeter
from pipeline.report.origin.customer_meters import VOLUMES
from pipeline.web.pages.listing import Listing, as_written, link
from pipeline.web.pages.web_page import part
from pipeline.web.views.origin.origin_page import OriginPage

_SHARES = ("measured", "interpolated", "estimated")
_FEW_ROWS = 12  # a list of more gets a search


def add_days(page: OriginPage) -> None:
    locale, scope = page.locale, page.scope
    volumes = scope.volumes(page.block, "day")
    header = [locale.text("common.day"), locale.text("common.status"), page.column("before"), page.column("published")]
    table = locale.convert(1.0, "volume") * volumes
    if page.block == "real_losses" and scope.district is not None:
        days = scope.days.set_index("day")
        flows = locale.convert(1.0, "flow") * days[["night_flow_m3_per_h", "night_use_m3_per_h"]]
        top_down = locale.convert(1.0, "volume") * days["real_losses_top_down_m3"]
        table = pd.concat([flows, days["night_day_factor_h"], top_down, table], axis=1)
        header[2:2] = [
            page.column("mnf", "flow"),
            page.column("night_use", "flow"),
            page.say("factor"),
            page.column("top_down"),
        ]
    is_provisional = (scope.days["status"] == "provisional").groupby(scope.days["day"]).any()
    listing = Listing(page, "days", page.say("days"))
    rows: list[list[object]] = [
        [
            link(locale.day(day.date()), page.address(from_=day.date(), to=day.date())),
            locale.code("status", "provisional" if is_provisional[day] else "final"),
            *values,
        ]
        for day, *values in table.iloc[listing.shown(len(table))].itertuples()
    ]
    total = [page.say("all_days"), *[""] * (len(header) - 3), *map(page.volume, volumes.sum())]
    page.volume_table(header, [*rows, total], "summed listed")


def add_districts(page: OriginPage) -> None:
    scope = page.scope
    volumes = scope.volumes(page.block, "district").sort_values("published_m3", ascending=False, kind="stable")
    listing = Listing(page, "districts", page.say("districts"))
    page.paragraph(page.say("about_districts"))
    if len(volumes) > _FEW_ROWS:
        listing.add_search(page.locale.text("common.district"))
    found = [row for row in volumes.itertuples() if listing.finds(str(row[0]))]
    rows = [
        [link(name, page.address(name=name)), *map(page.volume, volumes_m3)]
        for name, *volumes_m3 in found[listing.shown(len(found))]
    ]
    if between_m3 := scope.transfers["volume_m3"].sum() * (page.block in TRANSFER_TERMS):
        rows.append([page.say("transfers"), *[page.volume(-between_m3)] * 2])
    rows.append([page.locale.text("common.utility"), *map(page.volume, volumes.sum() - between_m3)])
    header = [page.locale.text("common.district"), page.column("before"), page.column("published")]
    page.volume_table(header, rows, "summed")


def add_bulk_meters(page: OriginPage, meters: Sequence[BulkMeter]) -> None:
    if not meters:
        return
    locale, is_whole, are_tanks = page.locale, page.scope.district is None, page.block == "storage_change"
    listing = Listing(page, "bulk", page.say("tanks" if are_tanks else "bulk"))
    page.paragraph(" ".join([page.say("about_bulk"), *[page.say("about_transfers")] * (is_whole and not are_tanks)]))
    if len(meters) > _FEW_ROWS:
        listing.add_search(page.say("sensor_or_district"))
    found = [meter for meter in meters if listing.finds(meter.tag, meter.district)]

    rows: list[list[object]] = []
    for meter in found[listing.shown(len(found))]:
        sensor = meter.sensor
        name = page.readings_link("sensor", meter.tag, meter.district, from_=meter.first, to=meter.last)
        reports = f"{page.say('reading_level' if are_tanks else f'reading_{sensor.reading}')}, {sensor.unit}"
        accuracy = f"±\xa0{as_written(sensor.accuracy_pct, page.visit)}\xa0%"
        if "accuracy_pct" not in sensor.model_fields_set:
            accuracy = part("origin.remarked", accuracy, page.say("default"))
        rows.append(
            [
                part("origin.remarked", name, f"{meter.district} · {reports}" if is_whole else reports),
                page.volume(meter.volume_m3),
                locale.span(meter.first, meter.last),
                as_written(sensor.scale, page.visit),
                as_written(sensor.offset, page.visit),
                *[accuracy] * (not are_tanks),
                *(locale.number(100 * share, "percent") for share in meter.shares),
            ]
        )
    header = [locale.text("common.sensor"), page.column("volume"), locale.text("data.days")]
    header += [page.say("scale"), page.say("offset"), *[page.say("accuracy")] * (not are_tanks)]
    header += [locale.column(f"data.{share}", "percent") for share in _SHARES]
    total = [page.say("all_sensors"), page.volume(sum(meter.volume_m3 for meter in meters)), *[""] * (len(header) - 2)]
    page.volume_table(header, [*rows, total], "summed listed")


def add_customer_meters(page: OriginPage, meters: pd.DataFrame) -> None:
    locale = page.locale
    listing = Listing(page, "meters", locale.text("data.meters"))
    if meters.empty:
        page.paragraph(page.say("no_meters"))
        return
    page.paragraph(page.say("about_meters"))
    listing.add_search(page.say("meter"))
    found = meters[meters["meter_id"].str.contains(listing.sought, case=False, regex=False)]
    volumes, is_zone = ["volume_m3", *VOLUMES], (meters["district"] != page.scope.district).any()
    shown = found.iloc[listing.shown(len(found))][["meter_id", "district", "category", "days", *volumes]]
    rows = [
        [
            page.readings_link("meter", meter_id, district),
            *map(page.volume, volumes_m3),
            days,
            category,
            *[link(district, page.address(name=district))] * bool(is_zone),
        ]
        for meter_id, district, category, days, *volumes_m3 in shown.itertuples(index=False)
    ]
    header = [page.say("meter"), page.column("volume"), page.column("read")]
    header += [locale.column(f"data.{share}", "volume") for share in _SHARES[1:]]
    header += [locale.text("data.days"), page.say("category"), *[locale.text("common.district")] * bool(is_zone)]
    label = page.say("all_meters", count=locale.count(meters["meter_id"].nunique()))
    total = [label, *map(page.volume, meters[volumes].sum()), *[""] * (len(header) - 5)]
    page.volume_table(header, [*rows, total], "summed listed")
