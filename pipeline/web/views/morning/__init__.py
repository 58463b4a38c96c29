"""The morning view, and its ranking as a file."""

from pipeline.web.routes.routing import view
from pipeline.web.views.morning.page import show
from pipeline.web.views.morning.ranked_list import download

ROUTES = [view("/", show), view("/ranking.csv", download)]
