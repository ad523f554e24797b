"""Auditing a table with suppressed cells, by the Bayesian multiscale multiple imputation of Holan et al. (2010).

`layouts` and `qcew` read a `table`. `analysis` then finds each cell's exact `bounds`, splits the table into independent
`parts`, and samples their `posterior`, for which `kernels` has the model. `scoring` compares the estimates with the
true values, and `result` and `report` write the findings.
"""
