import os


def pytest_configure(config):
    config.addinivalue_line("markers", "servers: starts Airflow's servers; runs in CI, or with `-m servers`")


def pytest_collection_modifyitems(config, items):
    if os.environ.get("CI") == "true" or "servers" in config.option.markexpr:
        return
    left_out = [item for item in items if item.get_closest_marker("servers")]
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]
