"""From reported meter reads to hourly use."""
