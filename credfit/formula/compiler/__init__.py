"""From the text of an expression, such as ``np.log(x)``, to a tree of known operations.

``binding`` settles every name at the fit, and ``program`` makes the tree of the code that is left.
Only a formula that its user typed can reach ``python``; one from a file must pass ``limits``.
"""
