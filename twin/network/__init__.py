"""Districts and zones on a network model, and where sensors and meters lie on it."""
