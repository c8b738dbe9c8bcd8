"""Turning the text of an expression, such as ``np.log(x)``, into a tree that credfit can evaluate.

There are two steps. At the fit, ``binding`` decides which names are columns, and copies everything
else from the caller's variables. ``program`` then compiles the resulting code into the tree of
``nodes``, and does so again whenever a saved model is loaded.

Code that the user typed in this process is *trusted*: what credfit has no operation for is left to
Python, in ``python``. Code from a saved file is not trusted. It may hold known operations only,
must pass the checks in ``limits``, and never reaches ``python``.
"""
