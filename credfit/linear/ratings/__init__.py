"""The premiums of the linear models."""
