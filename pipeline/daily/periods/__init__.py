"""Daily balances added up over any period, by district metered area (DMA) or for the whole utility.

`sums` adds the volumes of the DMAs that `nesting` says to count, and gives each result as a `balance`. `errors` and
`bounds` say how sure it is, and `indicators` relates it to the network's size.
"""
