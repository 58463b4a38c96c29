"""What the data are: settings, units, errors and table declarations."""
