"""Models of the claim count."""
