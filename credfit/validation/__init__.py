"""Comparing fits, and scoring premiums on periods that they have not seen."""
