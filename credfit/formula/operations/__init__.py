"""The operations that a formula may apply to its columns, such as ``np.log``, ``>`` or ``bs``.

A saved model can hold these operations and no others. ``table`` lists them all, and ``operation``
defines the class that describes one. Those in ``numeric``, ``choices`` and ``conversions`` compute
a row's value from that row alone. Those in ``transforms`` first learn something from the rows of
the fit, such as a mean or the knots of a spline. The other modules are their helpers.
"""
