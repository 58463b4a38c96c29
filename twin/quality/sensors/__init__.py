"""Finding the faulty samples of a flow, pressure or level sensor, and filling its missing data."""
