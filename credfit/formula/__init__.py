"""The formula language: from text such as ``claims ~ zone + s(age)`` to the columns of a design.

This folder holds what concerns the formula alone, and is the only one that imports patsy. Choosing
the usable rows, and reading the exposure, ids and periods, belong in `credfit.model_frame`, which
calls the modules here. Column types, ids, periods and Dask tables belong in `credfit.dataframes`,
and files on disk in `credfit.files`.

As in patsy, a *factor* is any one expression of a formula, whether numeric like ``np.log(x)`` or
categorical like ``C(zone)``, and a *term* is a product of factors. A fit goes through these steps:

1. `credfit.formula.source` pairs the parsed formula with its table, after
   `credfit.formula.term_syntax` has taken out the credibility terms and the smooths.
   `credfit.formula.smooth_syntax` reads the arguments of a smooth.
2. The subfolders compile and evaluate each factor.
3. `credfit.formula.factor_learning` finds each factor's levels, or its mean and range.
4. `credfit.formula.coding` lays out the design and names the coefficients.
5. The result is a `credfit.formula.formula.Formula`, which builds the design of any later table.
"""
