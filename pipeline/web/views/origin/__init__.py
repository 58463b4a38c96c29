"""Where a figure of the balance comes from, down to the meters and the lines of their files."""

from pipeline.web.routes.routing import view
from pipeline.web.views.origin.figure import show_figure
from pipeline.web.views.origin.readings import show_readings

ROUTES = [view("/origin", show_figure), view("/origin/readings", show_readings)]
