"""Finding the faulty samples of a flow, pressure or level sensor, and filling its missing data.

Start at `validation`, which puts one sensor through the tests in `faults`, `spikes` and `frozen`, and then `filling`.
"""
