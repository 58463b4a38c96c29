"""A site's folder: its settings, and where its districts, sensors and meters lie on its network models."""
