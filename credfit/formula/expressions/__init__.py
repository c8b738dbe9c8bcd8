"""The expressions of a formula, such as ``np.log(x)`` or ``C(zone)``, and their values on a table.

The rest of credfit uses ``expression.Expression``, whose values are an
``evaluated.ExpressionValues``. ``interpreter`` evaluates the operations that credfit knows, and
``user_code`` has Python evaluate the rest. ``trial`` tests that such code gives each row a value
that depends on no other row.
"""
