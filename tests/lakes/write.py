"""Writes the lake of the current format: `python -m tests.lakes.write`. Never run it once that format is released."""

import json
import tempfile
import zipfile
from pathlib import Path

from pipeline import query_site
from pipeline.lake.manifest import FORMAT_VERSION
from pipeline.lake.query import PUBLIC
from pipeline.synthetic.plan import Plan
from pipeline.synthetic.site import write_site
from tests.support import dmatwin


def write_lake_archive(target):
    with tempfile.TemporaryDirectory() as scratch:
        site = Path(scratch) / "site"
        write_site(site, Plan(days=3, homes=20))
        settings = site / "dmatwin.toml"
        final = settings.read_text()
        # Two runs, so that the lake has a history.
        for text in (final.replace("unauthorised_use_pct = 0.5", "unauthorised_use_pct = 0.4"), final):
            settings.write_text(text)
            outcome = dmatwin("run", site, "--workers", 1)
            assert outcome.status == 0, outcome.err
        rows = {name: len(query_site(site, f"FROM {name}")) for name in PUBLIC}
        published = query_site(site, "SELECT district, day, supplied_m3, real_losses_m3 FROM balance ORDER BY ALL")
        with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("rows.json", json.dumps(rows, indent=1))
            archive.writestr("published.csv", published.to_csv(index=False))
            for path in sorted([*site.glob("*"), *site.glob("lake/**/*")]):
                if path.is_file():
                    archive.write(path, path.relative_to(site))


if __name__ == "__main__":
    path = Path(__file__).with_name(f"format-{FORMAT_VERSION}.zip")
    if path.exists():
        raise SystemExit(f"{path} exists. Remove it first, but only if its format is not yet released.")
    write_lake_archive(path)
    print(f"Wrote {path}")
