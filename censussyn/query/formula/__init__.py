"""Model formulas, and the regressors that they stand for."""
