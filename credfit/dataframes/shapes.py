"""Group texts by their shape, so that a column's numbers or dates can be parsed in bulk.

The *shape* of a text is the text with 9 in place of every digit, except that a 0 at the start of a
run of digits is kept. So "1,234.50" has the shape "9,999.99", and "007" has the shape "099". A
column of a million cells has only a few shapes. The parsers of dates and of numbers match their
regular expressions once for each shape, and then convert all the texts of that shape together.
"""

import numpy as np
import pandas as pd

from credfit.numerics.jet import Array


def are_digits(characters: Array) -> Array:
    """Return a mask of the ASCII digits in an array of bytes, of dtype uint8."""
    return characters - ord("0") < 10  # The subtraction wraps around for bytes below "0".


def shapes_of(texts: list[str]) -> list[str]:
    """Return the shape of each text. No text may contain NUL, which is used to join them."""
    # The NUL in front gives the first character a predecessor.
    characters = np.frombuffer(("\0" + "\0".join(texts)).encode(errors="replace"), np.uint8)
    is_digit = are_digits(characters)
    is_leading_zero = (characters[1:] == ord("0")) & ~is_digit[:-1]
    shapes = np.where(~is_digit[1:] | is_leading_zero, characters[1:], np.uint8(ord("9")))
    return shapes.tobytes().decode().split("\0")


def positions_by_shape(shapes: list[str]) -> dict[str, Array]:
    """Return, for each distinct shape, the positions in the list at which it occurs."""
    codes, distinct = pd.factorize(np.array(shapes, dtype=object))
    group_ends = np.cumsum(np.bincount(codes))[:-1]
    positions = np.split(np.argsort(codes, kind="stable"), group_ends)
    return dict(zip(distinct, positions, strict=True))
