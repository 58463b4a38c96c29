"""What each source of error adds to a block's 95% confidence limit. pipeline/daily/periods/errors.py has the rule."""

from pipeline.daily.periods.errors import SAME_ERROR
from pipeline.daily.periods.nesting import TRANSFER_TERMS, transfers
from pipeline.report.origin.parts import LEAST_M3
from pipeline.report.origin.scope import Scope, stored_terms


def error_sources(scope: Scope, block: str) -> list[tuple[str, bool, float]]:
    """Each source, whether it is systematic, and its limit in m3, the largest first. They add in quadrature."""
    errors = scope.table("balance_errors")
    if scope.district is None and block in TRANSFER_TERMS:
        errors = f"""(FROM (SELECT *, regexp_extract(source, ':(.*)', 1) AS sensor FROM {errors})
            ANTI JOIN {transfers(scope.lake, scope.first, scope.last, scope.spans)} USING (sensor, day))"""
    effect_m3 = " + ".join(f"{term}_m3" for term in stored_terms(block))
    return scope.lake.rows(f"""
        SELECT source, bool_and(is_systematic), sqrt(sum(effect_m3 ** 2)) AS limit95_m3 FROM (
            SELECT source, bool_and(systematic) AS is_systematic, sum({effect_m3}) AS effect_m3
            FROM {errors} GROUP BY source, {SAME_ERROR}
        ) GROUP BY source HAVING limit95_m3 >= {LEAST_M3} ORDER BY limit95_m3.round(6) DESC, source""")
