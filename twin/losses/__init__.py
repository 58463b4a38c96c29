"""The IWA water balance of a district metered area (DMA), its minimum night flow (MNF) and its indicators.

Start at `daily.day_balance`, which calls the rest in this order:

    evidence            what is known of one district's day
    pressure            how leakage varies over the day, and the night-day factor
    supply              the terms that bulk sensors measure
    consumption         authorised consumption and apparent losses
    night_consumption   legitimate night consumption, by the best method that the evidence allows
    weeks/              real losses from this day and the weeks before it
    residual            on a day that is judged alone, why its two estimates differ by more than their errors allow
    reconcile           closes the balance
    bounds              the 95% bounds of real losses, within what the flows allow
    intermittent        takes the place of most of these on a day with a shut-off
    status              why a day is final, provisional or incomplete

`ledger` holds volumes with their errors, `uncertainty` the assumed size of every error, and `night_flow` the formulas
of the MNF method. `audit` balances a period's totals, and `indicators` gives UARL and ILI.
`diagnosis/` tells which input is wrong.
"""
