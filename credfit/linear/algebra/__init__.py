"""The covariance matrices of the linear models, reduced to sums by risk."""
