"""From the reads of customer meters to their hourly consumption, in three passes.

1. `regular` gives the hours that regular reads cover, and hands on all other reads as anchor reads.
2. `history` puts each meter's anchor reads through the tests of `wild_reads`, `standstills`, `backward_steps`
   (rollover, reverse flow, meter swap) and `jumps`. It gives the intervals that are left, with their volumes if known.
   `abridging` and `settling` spare it the long runs of plain steps that daily reads give.
3. `estimates` finds a level of consumption where the volume is unknown, and `filling` spreads every interval over its
   hours, in the shape of the consumption of the meter's `peers`.
"""
