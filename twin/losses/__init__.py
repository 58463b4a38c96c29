"""Balance, night flow, reconciliation, indicators and detectors."""
