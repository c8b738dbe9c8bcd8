"""The response distributions: the likelihood of one row, given its policyholder's random effect."""
