"""The expressions of a formula, such as ``np.log(x)``, and the interpreter that evaluates them.

``binding`` settles every name at the fit. ``program`` turns the code that is left into a tree of
``operations``, each of which works row by row, and ``interpreter`` runs it on a table. Only a
formula that its user typed can reach ``python``; one from a file must pass ``limits`` instead.
"""
