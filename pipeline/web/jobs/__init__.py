"""Long work, each in a process of its own, which outlives the tab and the server and keeps its memory out of both.

`tasks` has the kinds of work, `starting` starts one, `process` is what then runs, and `records` is the log that it
leaves in the site. This file imports nothing, so that the process starts quickly.
"""
