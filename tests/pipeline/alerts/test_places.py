from dataclasses import replace

import pytest

from pipeline.alerts.places import find_places
from pipeline.lake import write_lake
from pipeline.site.folder import open_site
from pipeline.synthetic.plan import Plan
from pipeline.synthetic.site import write_site
from schemas.settings.site import Settings


def places_of(site):
    with write_lake(site) as lake:
        return find_places(site, lake).first


def test_the_model_places_loggers_and_neighbours(tmp_path):
    write_site(tmp_path, Plan(days=1, homes=30))
    places = places_of(open_site(tmp_path))
    assert places["neighbours"] == {"upper": ["lower"], "lower": ["upper"]}
    assert "PT1" in places["loggers"]["upper"] and "PT2" in places["loggers"]["lower"]
    assert (places["district"]["FT1"], places["district"]["FT2"]) == ("upper", "lower")


@pytest.mark.parametrize(("count", "possible"), [(3, ["d2"]), (11, [])])
def test_with_no_model_only_a_small_site_guesses_at_neighbours(burst_morning, count, possible):
    districts = {f"d{n}": {} for n in range(count)}
    settings = Settings(name="Test", timezone="UTC", district=districts, alerts={"neighbours": [["d1", "d0"]]})
    places = places_of(replace(open_site(burst_morning), settings=settings))
    assert (places["neighbours"]["d0"], places["possible_neighbours"]["d0"]) == (["d1"], possible)
