"""Late data have the leaks followed again only on the model that they concern."""

from datetime import date

from pipeline.alerts.location.restarts import restarts
from pipeline.lake import read_lake, write_lake
from pipeline.lake.derivations import derive_again
from pipeline.orchestration import stages
from pipeline.site.folder import open_site
from tests.epanet_models import inp
from tests.pipeline.alerts.location import town
from tests.pipeline.alerts.location.test_watch import quietly
from tests.sites import SCADA, write_file, write_settings
from tests.twin_sites import sensor
from twin.location.tracking import Tracker

FROM_H, LATE_FROM_H, PAST_H = 24 * 6, 24 * 18, 24 * 20  # both districts have the burst of day 18
LOGGERS = ("J40", "J13")


def test_districts_that_ever_shared_a_model_restart_together():
    early, late = date(2025, 1, 1), date(2025, 2, 1)
    found = restarts({"a": late, "c": early, "d": late, "gone": early}, [["a", "b"], ["d"], ["e"], ["b", "c"]])
    assert found == {early: {"a", "b", "c", "gone"}, late: {"d"}}


def test_a_late_logger_leaves_the_other_models_leak_alone(tmp_path, monkeypatch):
    body, readings = f'{SCADA}[alerts]\nsensitivity = "low"\n', town.readings().set_index("time")[["Q", *LOGGERS]]
    for name in "ab":
        model = inp(**town.MODEL).replace(" IN ", f" IN{name} ").replace("\nIN ", f"\nIN{name} ")
        for node in LOGGERS:
            model = model.replace(node, f"{node}{name}")
            body += sensor(f"{node}{name}", "pressure", node=f"{node}{name}")
        write_file(tmp_path, f"{name}.inp", model)
        body += (
            f'{sensor(f"Q{name}", link=f"IN{name}")}[district.{name}]\nnetwork = "{name}.inp"\ninflows = ["Q{name}"]\n'
        )
    write_settings(tmp_path, body)
    rows = readings.add_suffix("a").join(readings.add_suffix("b"))[FROM_H:PAST_H]
    late = rows[["J13b"]][LATE_FROM_H - FROM_H :].copy()
    rows.loc[late.index, "J13b"] = None
    write_file(tmp_path, "inbox/scada/all.csv", rows.reset_index())
    site, followed, follow = open_site(quietly(tmp_path)), [], Tracker.follow

    def states():
        with read_lake(site) as lake:
            sql = f"SELECT district, list(t ORDER BY day, name) FROM {lake.table('followed_leaks')} t GROUP BY 1"
            return dict(lake.rows(sql)), lake.digests("leak_locations"), lake.digests("followed_inputs")

    before = states()
    monkeypatch.setattr(Tracker, "follow", lambda self, *rest: followed.extend(self.priors) or follow(self, *rest))
    write_file(tmp_path, "inbox/scada/late.csv", late.reset_index())
    quietly(tmp_path)
    after = states()
    assert set(followed) == {"b"} and after[0]["a"] == before[0]["a"] and after[0]["b"] != before[0].get("b")
    with write_lake(site) as lake:
        derive_again(lake, "alerts")
    stages.alert(site)
    assert set(followed) == {"a", "b"} and states() == after
