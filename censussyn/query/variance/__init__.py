"""From an estimator's sums to the variance components that the combining rules take."""
