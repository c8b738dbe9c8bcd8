"""The matrix algebra of the linear models.

The covariance matrix of the rows is never formed. The likelihood, the moment estimators and the
credibility factors are all computed from a few sums for each risk.
"""
