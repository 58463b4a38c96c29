"""From the inbox and databases to the record of reported values."""
