"""Validating and filling sensor samples and meter reads."""
