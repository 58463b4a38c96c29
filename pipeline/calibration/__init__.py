"""Fits the twin to the loggers, and keeps the result."""
