from pipeline.site.folder import open_site
from pipeline.site.unused_sensors import unused_sensors
from tests.pipeline.web.test_setup import SITE, flows
from tests.sites import write_file
from tests.support import dmatwin
from tests.twin_sites import CASCADE, cascade_settings, lay_out
from tests.web import client_on, serving


def logger(tag, keys=""):
    return f'\n[sensor.{tag}]\nmeasures = "pressure"\nunit = "m"\n{keys}\n'


def test_a_logger_with_no_node_is_named_with_its_cure(tmp_path):
    later = '[[sensor.LATER.change]]\nfrom = 2025-03-01\nnode = "C"'
    loggers = logger("LOST") + logger("PLACED", 'node = "B"') + logger("SPARE", "exclude = true")
    _, layout = lay_out(tmp_path, cascade_settings() + loggers + logger("LATER", later), CASCADE)
    (warning,) = layout.warnings
    assert "pressure loggers: 'LOST'. Give each its node" in warning


def test_check_the_run_and_the_set_up_name_an_unused_sensor_until_a_district_lists_it(tmp_path):
    write_file(tmp_path, "dmatwin.toml", SITE + logger("PT7", 'node = "in no model"'))
    write_file(tmp_path, "inbox/a.csv", flows([1, 2]))
    for command in ("check", "run"):
        assert "'PT7'. List each in a district's loggers." in dmatwin(command, tmp_path).err
    with serving(tmp_path) as address, client_on(address) as client:
        assert "No balance uses these sensors: PT7." in client.get("/setup").text
    cured = SITE.replace("[district.north]", '[district.north]\nloggers = ["PT7"]') + logger("PT7")
    write_file(tmp_path, "dmatwin.toml", cured)
    assert unused_sensors(open_site(tmp_path).settings) == {}
