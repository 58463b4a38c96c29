"""A closed period's workbook and print page, kept in the lake so that no upgrade can change what was filed."""

import base64
from collections.abc import Mapping
from datetime import date

from pipeline.lake import Lake, LakeWriter
from pipeline.site.folder import Site
from schemas.settings.report import Report
from schemas.tables import TABLES


def file_reports(site: Site, lake: LakeWriter, first: date, last: date, files: Mapping[str, bytes]) -> None:
    """`files` are by suffix. With none, the period's are dropped."""
    import pyarrow as pa

    # A month and a year can begin on the same day.
    rows = lake.records(f"FROM {lake.table('closed_reports', first, first)} WHERE last_day <> '{last}'")
    period = {"first_day": first, "last_day": last, "report_settings": site.settings.report.model_dump_json()}
    rows += [period | {"suffix": suffix, "content": base64.b64encode(data).decode()} for suffix, data in files.items()]
    schema = TABLES["closed_reports"].arrow_schema()
    lake.replace_days("closed_reports", [first], pa.Table.from_pylist(rows, schema) if rows else None)


def filed_reports(site: Site, lake: Lake, first: date, last: date) -> dict[str, bytes]:
    """By suffix. Empty unless this very period is closed, and `[report]` still asks for what was filed."""
    rows = lake.rows(
        f"""SELECT suffix, content, report_settings FROM {lake.table("closed_reports", first, first)}
        WHERE last_day = '{last}' ORDER BY suffix DESC"""
    )
    return {
        suffix: base64.b64decode(content)
        for suffix, content, settings in rows
        if Report.model_validate_json(settings).model_dump() == site.settings.report.model_dump()
    }
