"""Counts, totals and checksums of the rows of a fit.

They are computed once, before the search, on blocks of whole policyholders, and then added up. The
fit uses them to check that the sample is large enough, and the results report them.

The checksums, called *digests*, let a comparison of two fits verify that both used the same
responses without keeping the data. They are sums of hashes, so the order of the rows is irrelevant.
Saved models contain them, so the way in which they are computed must never change.
"""

from dataclasses import dataclass, fields

import numpy as np

from credfit.model_frame.outcomes import Outcome
from credfit.model_frame.rows import Rows
from credfit.numerics.jet import Array

_DIGEST_MODULUS = 2**64  # Sums of hashes wrap around, as unsigned 64-bit integers do.

# A response is rounded before it is hashed, so that total / n and a column of averages agree.
_DROPPED_BITS = np.uint64(30)
_ROUNDING_OFFSET = np.uint64(2**29 + 12345)  # just over half a unit, so no round number is a tie


@dataclass(frozen=True)
class SampleTotals:
    """The totals of some rows. Those of rows with different policyholders can be added.

    Attributes
    ----------
    nobs
        The number of rows.
    n_groups
        The number of policyholders.
    with_claims
        The number of rows with a claim.
    repeated
        The number of policyholders with more than one row.
    negatives
        The number of rows with a negative response.
    response_digest
        A checksum of the responses.
    panel_digest
        A checksum that also depends on how the responses are grouped into policyholders.
    exposure, claims
        X' volume and X' claims, for the design matrix X. At a level's indicator they are that
        level's totals. A row's volume is its exposure, its number of claims or its weight.
    """

    nobs: int = 0
    n_groups: int = 0
    with_claims: int = 0
    repeated: int = 0
    negatives: int = 0
    response_digest: int = 0
    panel_digest: int = 0
    exposure: Array | float = 0.0
    claims: Array | float = 0.0

    def __add__(self, other: "SampleTotals") -> "SampleTotals":
        names = [field.name for field in fields(self)]
        return SampleTotals(**{name: getattr(self, name) + getattr(other, name) for name in names})

    @property
    def digests(self) -> tuple[str, str]:
        """The response digest and the panel digest, in hexadecimal."""
        response = self.response_digest % _DIGEST_MODULUS
        panel = self.panel_digest % _DIGEST_MODULUS
        return f"{response:x}", f"{panel:x}"


def _hash_integers(integers: Array) -> Array:
    """Mix the bits of unsigned 64-bit integers, with two constants of the SplitMix64 generator."""
    hashes = integers * np.uint64(0x9E3779B97F4A7C15)
    hashes ^= hashes >> np.uint64(29)
    hashes *= np.uint64(0xBF58476D1CE4E5B9)
    return hashes


def _hash_responses(y: Array) -> Array:
    """Hash each response after rounding it to about seven significant digits."""
    bits = (y + 0.0).view(np.uint64)  # Adding zero turns -0.0 into 0.0.
    return _hash_integers((bits + _ROUNDING_OFFSET) >> _DROPPED_BITS)


def response_digest(y: Array) -> int:
    """Return the checksum of these responses. The checksums of different rows can be added."""
    return int(_hash_responses(y).sum())


def is_same_digest(checksum: int, digest: str) -> bool:
    """Say whether a sum of checksums equals a digest in hexadecimal, as the estimates keep it."""
    return f"{checksum % _DIGEST_MODULUS:x}" == digest


def _block_totals(block: Rows, outcome: Outcome) -> SampleTotals:
    """Return the totals of a block of rows that are sorted by policyholder."""
    claims = block.claims(outcome)
    rows_per_policyholder = np.bincount(block.group)
    last_rows = np.cumsum(rows_per_policyholder) - 1
    hashes = _hash_responses(block.y)
    hash_by_policyholder = np.diff(np.cumsum(hashes)[last_rows], prepend=np.uint64(0))
    return SampleTotals(
        nobs=len(block),
        n_groups=len(rows_per_policyholder),
        with_claims=int(np.count_nonzero(claims)),
        repeated=int((rows_per_policyholder > 1).sum()),
        negatives=int(np.count_nonzero(block.y < 0)),
        response_digest=int(hashes.sum()),
        panel_digest=int(_hash_integers(hash_by_policyholder).sum()),
        exposure=block.design.transposed_dot(block.volume),
        claims=block.design.transposed_dot(claims),
    )


def sum_totals(rows: Rows, outcome: Outcome) -> SampleTotals:
    """Return the totals of the rows. The kind of response, ``outcome``, defines their claims."""
    return sum((_block_totals(block, outcome) for block in rows.blocks()), SampleTotals())
