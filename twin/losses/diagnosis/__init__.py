"""Tells which input is wrong, from the mark that each kind of fault leaves on supply less consumption over weeks.

    suspects    what is diagnosed, and a district's window as it would be if a suspicion were right
    clocks      the reads fit the supply better some hours earlier or later
    meters      the residual holds one customer's own swings, with a factor of +1 or -1
    volumes     top-down and night-flow losses differ for good, as a bulk meter's bias or worn meters would make them
    boundaries  one district gains the steady flow that its neighbour loses
    diagnose    runs these in turn, first on each district and then on the site, taking out each fault as it is found
    doubt       what a suspicion does to a day's status and bounds

Nothing here changes an input. A suspicion widens the bounds, so that they cover both readings of the data.
"""
