"""Counts and totals of the rows in a likelihood, which add up over partitions."""

from dataclasses import dataclass, fields

import numpy as np

from credfit.errors import DataError
from credfit.model_frame.outcomes import Outcome
from credfit.model_frame.rows import Rows
from credfit.numerics.jet import Array

_MODULUS = 2**64


def _scramble(bits: Array) -> Array:
    bits = bits * np.uint64(0x9E3779B97F4A7C15)
    bits ^= bits >> np.uint64(29)
    bits *= np.uint64(0xBF58476D1CE4E5B9)
    return bits


@dataclass(frozen=True)
class SampleTotals:
    """The two digests tell whether fits share their rows, whatever the order of the rows."""

    nobs: int = 0
    n_groups: int = 0
    with_claims: int = 0
    repeated: int = 0  # policyholders with more than one row
    negatives: int = 0
    response_digest: int = 0
    panel_digest: int = 0
    exposure: Array | float = 0.0  # by design column
    claims: Array | float = 0.0

    def __add__(self, other: "SampleTotals") -> "SampleTotals":
        return SampleTotals(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    @property
    def digests(self) -> tuple[str, str]:
        return f"{self.response_digest % _MODULUS:x}", f"{self.panel_digest % _MODULUS:x}"

    def check_enough(self, free: int, has_free_effect: bool) -> None:
        if free and not self.with_claims:
            raise DataError("The table has no claim, so nothing can be estimated from it.")
        if self.nobs < free:
            raise DataError(
                f"{free} parameters cannot be estimated from {self.nobs} usable rows. Use a "
                "smaller formula, or hold parameters with fixed=."
            )
        if has_free_effect and self.n_groups < 2:
            raise DataError(
                "One policyholder cannot show how policyholders differ. Hold the structural "
                "parameters with fixed=, or add policyholders."
            )


def _count_block(block: Rows, outcome: Outcome) -> SampleTotals:
    claims = block.claims(outcome)
    by_column = block.design.transposed_dot(block.volume), block.design.transposed_dot(claims)
    # The last bits are dropped, so that total / n and a column of averages agree.
    bits = _scramble((block.y + 0.0).view(np.uint64) + np.uint64(2**29 + 12345) >> np.uint64(30))
    sizes = np.bincount(block.group)
    histories = np.diff(np.cumsum(bits)[np.cumsum(sizes) - 1], prepend=np.uint64(0))
    digests = int(bits.sum()), int(_scramble(histories).sum())
    counts = len(block), len(sizes), int(np.count_nonzero(claims)), int((sizes > 1).sum())
    return SampleTotals(*counts, int(np.count_nonzero(block.y < 0)), *digests, *by_column)


def sum_totals(rows: Rows, outcome: Outcome) -> SampleTotals:
    return sum((_count_block(block, outcome) for block in rows.blocks()), SampleTotals())
