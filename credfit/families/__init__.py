"""The likelihood of a row, given the policyholder's effect."""
