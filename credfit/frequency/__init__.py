"""The frequency models, whose response is the number of claims in a row."""
