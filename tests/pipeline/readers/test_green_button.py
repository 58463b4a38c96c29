"""Green Button XML, written here by the codes of the ESPI schema."""

import pytest

from schemas.errors import InputError

START_S = 1741946400  # 2025-03-14 10:00 UTC
T1, T2 = "2025-03-14 10:00", "2025-03-14 11:00"


def entry(kind, body, **links):
    tags = "".join(f'<link rel="{rel.rstrip("2")}" href="{href}"/>' for rel, href in links.items())
    return f"<entry>{tags}<title>Home</title><content><e:{kind}>{body}</e:{kind}></content></entry>\n"


def usage(point, values, service=2, series=1, qualities=(), **codes):
    codes = {"accumulationBehaviour": 4, "commodity": 9, "uom": 42, "intervalLength": 3600} | codes
    home, kind = f"RetailCustomer/77/UsagePoint/{point}", f"ReadingType/{point}-{series}"
    readings = "".join(
        f"\n<e:IntervalReading><e:ReadingQuality><e:quality>{dict(qualities).get(n, 17)}</e:quality></e:ReadingQuality>"
        f"<e:timePeriod><e:duration>3600</e:duration><e:start>{START_S + 3600 * n}</e:start></e:timePeriod>"
        f"<e:value>{value}</e:value></e:IntervalReading>"
        for n, value in enumerate(values)
    )
    meter = f"{home}/MeterReading/{series}"
    category = f"<e:ServiceCategory><e:kind>{service}</e:kind></e:ServiceCategory>"
    return (
        entry("IntervalBlock", readings, self=f"{meter}/IntervalBlock/1", up=f"{meter}/IntervalBlock")
        + (entry("UsagePoint", category, self=home, related=f"{home}/MeterReading") if series == 1 else "")
        + entry("MeterReading", "", self=meter, related=f"{meter}/IntervalBlock", related2=kind)
        + entry("ReadingType", "".join(f"<e:{key}>{code}</e:{key}>" for key, code in codes.items()), self=kind)
    )


def feed(*parts):
    spaces = 'xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi"'
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<feed {spaces}>{"".join(parts)}</feed>'


@pytest.mark.parametrize(
    ("uom", "power", "litres"),
    [(42, -3, 250), (134, 0, 250), (128, -1, 94.635), (130, 0, 1136.52), (119, 2, 707_921.2)],
)
def test_units_and_their_multipliers(read, uom, power, litres):
    text = feed(usage("W100", [250], uom=uom, powerOfTenMultiplier=power))
    assert read(text, reading="volume", unit="L", zone="America/Denver").rows == [
        ("W100", T1, pytest.approx(litres, rel=1e-5))
    ]


def test_only_the_water_delivered_to_each_usage_point(read):
    text = feed(
        usage("W100", [1, 2]),
        usage("W100", [9, 9], series=2, flowDirection=19),
        usage("W100", [50, 52], series=3, accumulationBehaviour=1),
        usage("02", [3000, 4000], uom=134),
        usage("GAS1", [7, 7], service=1, commodity=7),
        usage("POWER", [7, 7], service=0, commodity=0, uom=72),
    )
    assert read(text, reading="volume").rows == [("77/02", T1, 3), ("77/02", T2, 4), ("W100", T1, 1), ("W100", T2, 2)]
    assert read(text, reading="volume", stamp="end").times[:2] == [T2, "2025-03-14 12:00"]
    assert read(text).rows == [("W100", T2, 50), ("W100", "2025-03-14 12:00", 52)]


def test_estimates_and_bad_values_are_rejected_with_their_lines(read):
    result = read(feed(usage("W100", [1, 2, "x"], qualities={1: 8})), reading="volume", meter_id="M7")
    assert result.rows == [("M7", T1, 1)]
    assert [row[2:4] for row in result.rejected] == [(4, "bad_quality"), (5, "bad_value")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (feed(usage("W100", [1, 2])), 'Set reading = "volume"'),
        (feed(usage("GAS1", [1], service=1, commodity=7)), "no readings of drinking water"),
        (feed(usage("W100", [1]))[:-40], "not valid XML"),
        (feed("<a>" * 50), "nested past the size cap"),
        (feed("&a;").replace("<feed", '<!DOCTYPE feed [<!ENTITY a "b">]><feed'), "document type"),
    ],
    ids=["volumes", "gas", "cut short", "nested", "entities"],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
