"""From the sums of a run to a mean, its error and a status."""
