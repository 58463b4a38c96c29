"""Fits a loaded twin to its loggers, and leak and demand laws to changes of pressure."""
