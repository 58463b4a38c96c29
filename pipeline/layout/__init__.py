"""Where districts, sensors and meters lie on the network files."""
