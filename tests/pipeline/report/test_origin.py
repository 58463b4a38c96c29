from datetime import date

import pytest

from pipeline.daily.periods.nesting import district_spans
from pipeline.lake.published import read_published
from pipeline.report.origin.parts import read_parts
from pipeline.report.origin.scope import Scope
from pipeline.site.folder import open_site


def test_a_day_with_no_balance_is_in_no_part_and_a_transfer_cancels(cascade):
    period = date(2025, 1, 6), date(2025, 1, 15)
    days = 9  # the 8th has reads, but no flows
    with read_published(open_site(cascade)) as (site, lake):
        upper, whole = (Scope(site, lake, name, *period, district_spans(site, *period)) for name in ("=1+1", None))
        assert len(upper.days) == days
        assert read_parts(upper, "billed_metered").customers["volume_m3"].tolist() == pytest.approx([days * 0.36] * 10)
        assert [(one.tag, one.volume_m3) for one in read_parts(upper, "exported").bulk] == [
            ("<i>Q2", pytest.approx(days * (3.6 + 12)))
        ]
        assert [one.tag for one in read_parts(whole, "system_input").bulk] == ["Q1"]
        assert not read_parts(whole, "exported").bulk
