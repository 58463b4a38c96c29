"""The 95% bounds of real losses over a period, or over several district metered areas (DMAs).

They start from the confidence limit that period_errors.py gives. What diagnoses add to each day is systematic, so it
adds up. The result is cut to 0, and to the sum of what each day's flows allow.
"""

import numpy as np
import pandas as pd

from twin.losses.bounds import Doubt, loss_bounds


def summed_reach(rows: str, keys: str) -> str:
    """SQL for `keys`, `most_m3`, `doubt_below_m3` and `doubt_above_m3`, from `rows` like those of `balance_bounds`.

    Water that is booked to the wrong DMA lowers one's losses as it raises the other's. So on each day the doubts that
    are between districts offset each other, and only what one side has over the other remains.
    """
    most = "if(count(most_m3) = count(*), fsum(most_m3), NULL) AS most_m3"
    offset = "fsum(if(between_districts, below_m3 - above_m3, 0))"
    return f"""(
        SELECT {keys}, {most}, fsum(below_m3) AS doubt_below_m3, fsum(above_m3) AS doubt_above_m3
        FROM (
            SELECT {keys}, {most}, count_if(between_districts) > 1 AS has_both_sides,
                fsum(below_m3) AS all_below_m3, fsum(above_m3) AS all_above_m3,
                if(has_both_sides, fsum(if(between_districts, 0, below_m3)) + greatest({offset}, 0), all_below_m3)
                    AS below_m3,
                if(has_both_sides, fsum(if(between_districts, 0, above_m3)) + greatest(-{offset}, 0), all_above_m3)
                    AS above_m3
            FROM {rows} GROUP BY {keys}, day
        ) GROUP BY {keys})"""


def with_bounds(rows: pd.DataFrame) -> pd.DataFrame:
    """Add the bounds of real losses, and turn their confidence limit into the larger distance to a bound.

    `rows` have the columns of `summed_reach`. A lake of the first release lacks these until its days are solved again.
    """
    rows = rows.fillna({"most_m3": np.inf, "doubt_below_m3": 0.0, "doubt_above_m3": 0.0})
    given = rows[["real_losses_m3", "real_losses_limit95_m3", "most_m3", "doubt_below_m3", "doubt_above_m3"]]
    found_m3 = np.full((len(rows), 3), np.nan)
    for n, (losses_m3, limit95_m3, most_m3, below_m3, above_m3) in enumerate(given.to_numpy(float, na_value=np.nan)):
        if np.isfinite(losses_m3 + limit95_m3):
            bounds = loss_bounds(losses_m3, limit95_m3, most_m3, Doubt(below_m3, above_m3))
            found_m3[n] = bounds.low95_m3, bounds.high95_m3, bounds.limit95_m3(losses_m3)
    low95_m3, high95_m3, limits95_m3 = np.where(np.isfinite(found_m3), found_m3, np.nan).T
    return rows.assign(
        real_losses_low95_m3=low95_m3, real_losses_high95_m3=high95_m3, real_losses_limit95_m3=limits95_m3
    )
