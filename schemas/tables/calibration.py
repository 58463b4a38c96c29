"""Tables of calibrations."""
