"""Made-up sites with known truth, for the demo, tests and benchmarks.

`site.write_site` takes a `plan.Plan` through these steps: `town` and `streets` lay out the districts, `consumption`
draws what passes each meter, `truth` solves the flows with EPANET, and `scada` and `reads` write what the instruments
would report. Every size and error here is a judgement of what is plausible for a small town.

The same plan must keep giving the same bytes, so the order of the draws from each random stream must not change.
"""
