"""From the districts' hourly series to the table `diagnoses`, and to the suspicions that each day is solved with.

    update      the stage: judges the days whose windows changed, and makes all else again from their verdicts
    verdicts    each day's diagnosis of the site, from the weeks up to it
    candidates  the large meters that may be misplaced, and their hours
    episodes    joins daily verdicts into faults with a first and a last day
    doubts      lays the episodes on their districts' days, and on the zones around them
    findings    words each episode as rows of `diagnoses`
    cures       the lines for the settings or the register

The tests themselves are in twin/losses/diagnosis/.
"""
