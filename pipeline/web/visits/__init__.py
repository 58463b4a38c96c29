"""Who asks, what one request knows, and what the server keeps between requests."""
