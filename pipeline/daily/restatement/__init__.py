"""No published figure moves in silence.

A run notes how its inputs differ from the last run's (`noting`). Publishing moves the figures that it replaces to the
histories. Those rows are then given their `causes` (`history`), and the `message` says what moved, why, and how to date
the change instead.
"""
