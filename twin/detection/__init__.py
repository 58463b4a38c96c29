"""Detectors of bursts, slow growth and lasting faults. Each night is judged from that night and earlier ones alone."""
