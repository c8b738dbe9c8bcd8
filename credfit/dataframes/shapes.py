"""The shape of a text, which lets one pattern decide for all the cells that are written alike."""

import numpy as np
import pandas as pd

from credfit.numerics.jet import Array


def shapes_of(texts: list[str]) -> list[str]:
    """The texts with 9 for each digit, except for a 0 that leads a run of digits."""
    signs = np.frombuffer(("\0" + "\0".join(texts)).encode(errors="replace"), np.uint8)
    is_digit = signs - ord("0") < 10
    is_kept = ~is_digit[1:] | ((signs[1:] == ord("0")) & ~is_digit[:-1])
    return np.where(is_kept, signs[1:], np.uint8(ord("9"))).tobytes().decode().split("\0")


def places_by_shape(shapes: list[str]) -> dict[str, Array]:
    """The positions at which each distinct shape occurs."""
    codes, distinct = pd.factorize(np.array(shapes, dtype=object))
    ends = np.cumsum(np.bincount(codes))[:-1]
    return dict(zip(distinct, np.split(np.argsort(codes, kind="stable"), ends), strict=True))
