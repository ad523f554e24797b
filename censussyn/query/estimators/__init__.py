"""One file for each kind of estimand. Each reduces the records to sums, in all copies at once."""
