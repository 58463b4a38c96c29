"""A day's demands, leakage and boundary conditions on a network model."""
