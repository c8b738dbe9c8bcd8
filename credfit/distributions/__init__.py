"""Predictive distributions of the next claim count or claim amount, one for each priced row.

`distribution` has the interface that they share, and the class that users receive. `closed_form`
has the standard distributions, and `mixtures` those that are computed as weighted sums.
"""
