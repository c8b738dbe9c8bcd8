"""Upgrading a saved model of file format 2 to format 3, which is the current one.

`credfit.load` first decodes a file into a tree of `TaggedRecord` objects, each of which has a
``tag`` that stands for a class and a dictionary of ``fields``. `upgrade` edits one record of that
tree in place. It adds the fields that format 3 introduced, with the values under which the model
prices exactly as it did when it was saved.
"""

import numpy as np

from credfit.saving.codec import TaggedRecord


def upgrade(record: TaggedRecord) -> None:
    """Add to one record the fields that format 2 lacked."""
    fields = record.fields
    match record.tag:
        case "Smooth":  # A smooth was one unconstrained curve or surface, on evenly spaced knots.
            fields["shape"] = None
            fields["n_curves"] = 1
            fields["knots"] = ()
        case "TermEstimates":
            fields["new_level_effect"] = 0.0  # A new level had the multiplier 1.
            # The influences are unknown, so calibrate leaves each row's own claims in its prior.
            fields["influence"] = np.zeros(len(fields["coefficients"]))
        case "Estimates":  # Without influences, calibrate need not know the fitted periods.
            fields["periods"] = np.zeros(0, dtype=np.int64)
        case "Schema":  # A rate table then takes the ranges from the curves and from its own data.
            fields["ranges"] = {}
        case "Fitted":
            fields["loadings"] = {}
            fields["claim_rules"] = None
        case "FittedPair":
            fields["loadings"] = {}
        case "History":
            fields["fitted_first"] = None
            fields["fitted_last"] = None
