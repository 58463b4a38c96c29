"""From an empty folder to a first balance, and the upkeep of the settings after that.

The first run is a series of ordinary edits, so the site's files alone say how far it has come. A request chooses
among the uploads, sources and tables that the site has, and sets only the keys that `keys` lists.
"""

from pipeline.web.views.setup import districts, files, home, review, tables, tags, taking_back, uploading

ROUTES = [
    route
    for module in (home, uploading, files, tags, districts, tables, taking_back, review)
    for route in module.ROUTES
]
