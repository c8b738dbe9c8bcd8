"""Models of the claim size."""
