"""The quality of the data, each file that they came in, and the customers whose reads show a leak."""

from pipeline.web.routes.routing import view
from pipeline.web.views.data.customer_leaks import download_customer_leaks, show_customer_leaks
from pipeline.web.views.data.file import show_file
from pipeline.web.views.data.quality import show_quality

ROUTES = [
    view("/data", show_quality),
    view("/file", show_file),
    view("/customer-leaks", show_customer_leaks),
    view("/customer-leaks.csv", download_customer_leaks),
]
