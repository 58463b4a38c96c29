"""Arrow leaves out a cell that its table does not have, so a misnamed field would be published as null."""

from dataclasses import fields

import pytest

from pipeline.daily import rows
from schemas.tables.results import TERMS

ROWS = [kind for kind in vars(rows).values() if isinstance(kind, type) and hasattr(kind, "table")]


@pytest.mark.parametrize("kind", ROWS, ids=lambda kind: kind.__name__)
def test_a_row_has_the_columns_of_its_table(kind):
    given = {field.name: dict.fromkeys(TERMS, 1.0) if field.name == "volumes_m3" else 1 for field in fields(kind)}
    assert set(kind(**given).cells()) == set(kind.table.names) - {"day", "group_name"}
