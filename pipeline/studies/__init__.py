"""The studies as users meet them: what each reads, and its table, JSON and page."""
