"""The internal code that turns a fit's estimates and its policyholders' history into premiums.

It does the work of ``predict``, ``predict_premium``, ``explain_premium``, ``get_distribution``,
``update`` and ``calibrate``, and has no public name. It is not `credfit.pricing`, which has the
public functions for the steps before and after a fit, such as earning exposure and capping factors.

These are the main classes, in the order in which a premium needs them:

- `history.History` has each policyholder's sufficient statistics, summed over its past rows.
- `fit.Fit` has a model's estimates together with that history.
- `quotes.Quotes` has the rows to be priced, as arrays.
- `rating.Rating` is one model's premium formula, which it applies to quotes.
- `pricer.Pricer` reads the user's table into quotes, calls the rating, and returns a table.
"""
