"""Alerts: detection from the lake, their life cycle, and notification."""
