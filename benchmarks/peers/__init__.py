"""One adapter for each peer, from a table with text factors to estimates with standard errors.

An adapter returns a dictionary of figures that credfit should agree with. It may give its own
"seconds", where starting another process and handing the table over must not count against it.
"""


class Unavailable(Exception):
    """The peer is not installed."""
