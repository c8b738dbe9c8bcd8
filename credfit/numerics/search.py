"""A search for many numbers among a few sorted edges, which is faster than a binary search each."""

import numpy as np

from credfit.numerics.jet import Array

_BUCKETS = 2**15  # Their table stays in the processor's cache.
_BLOCK = 2**15  # So do the temporary arrays of so many numbers.
_FEW_NUMBERS = 2 * _BUCKETS  # Up to this many numbers, the table is not worth building.


def count_not_above(edges: Array, numbers: Array) -> Array:
    """Return ``np.searchsorted(edges, numbers, side="right")``, for finite numbers.

    The range of the edges is cut into buckets of equal width. All numbers in a bucket without an
    edge have the same answer, so only those in the other buckets need a binary search.
    """
    if len(numbers) <= _FEW_NUMBERS or len(edges) < 2:
        return np.searchsorted(edges, numbers, side="right")
    with np.errstate(over="ignore"):
        scale = _BUCKETS / (edges[-1] - edges[0])
    if not 0 < scale < np.inf:
        return np.searchsorted(edges, numbers, side="right")

    def bucket_of(x: Array) -> Array:
        """This never decreases with x, whatever the rounding, so it keeps the order of numbers."""
        with np.errstate(over="ignore"):
            position = x - edges[0]
            position *= scale
        position += 1.0  # Bucket 0 is for the numbers below the first edge.
        return position.clip(0, _BUCKETS + 2, out=position).astype(np.intp)

    edges_in_bucket = np.bincount(bucket_of(edges), minlength=_BUCKETS + 3)
    count_of_bucket = np.where(edges_in_bucket > 0, -1, edges_in_bucket.cumsum())
    counts = np.empty(len(numbers), dtype=np.intp)
    for start in range(0, len(numbers), _BLOCK):
        block = slice(start, start + _BLOCK)
        counts[block] = count_of_bucket.take(bucket_of(numbers[block]))
    undecided = np.flatnonzero(counts < 0)
    counts[undecided] = np.searchsorted(edges, numbers[undecided], side="right")
    return counts
