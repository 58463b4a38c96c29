"""Where a table's header is, and which columns hold its times, ids, values and quality flags."""
