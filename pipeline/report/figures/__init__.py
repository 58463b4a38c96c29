"""The figures of a period, read from the lake once for all the pages and sheets that show them."""
