"""One declaration per table. Its Arrow schema, row rules, validation suite and dictionary page come from it."""

from schemas.tables import alerts, calibration, readings, results
from schemas.tables.base import Table

TABLES: dict[str, Table] = {
    table.name: table
    for module in (readings, results, alerts, calibration)
    for table in vars(module).values()
    if isinstance(table, Table)
}
