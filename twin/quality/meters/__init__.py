"""From the reads of customer meters to the volumes that they used."""
