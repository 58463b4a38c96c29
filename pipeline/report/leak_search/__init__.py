"""Where a crew should look for a leak.

`search` gathers the facts, and draws and words nothing. `wording` puts them in sentences, `drawing` on a map and
`phone_files` in GeoJSON and KML. `section` makes a part of the district's page of those, and `brief` a notification's.
`next_step` words the step test, for that page and for the terminal.
"""
