"""Finding the faulty samples of a flow, pressure or level sensor, and filling its missing data.

Start at `validation`. It has `conversion` turn the reported samples into flows or heads, puts those through the tests
in `spikes` and `frozen`, and ends with `filling`. `stretches` says which keys hold when.
"""
