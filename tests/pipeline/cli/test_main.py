import tomllib

from tests.support import ROOT, dmatwin


def test_the_version_is_the_projects():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["version"]
    assert dmatwin("--version") == (0, f"dmatwin {version}\n", "")
