"""The total claim amount: a frequency model times a severity model."""
