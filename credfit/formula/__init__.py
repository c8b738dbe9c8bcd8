"""Formulas to coded designs. This is the only place that knows patsy."""
