"""From reported samples to validated series."""
