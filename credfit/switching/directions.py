"""Two ways to carry a switching model's derivatives over to its regression coefficients.

`paths` sums over every path that a contract (a policyholder) may have taken through the regimes.
It needs the outer products of each path's score, and their cost grows with the square of the
number of variables. Those variables are the ``n_free`` free structural parameters, which are all
but the coefficients, followed by one of two sets of *directions*:

- `ColumnDirections` has one for each column of the design matrix.
- `SpellDirections` has one for each *spell* of the contract: a run of consecutive rows with the
  same covariates. The coefficients affect a contract only through the linear predictors of its
  spells, and most contracts have just one spell. The chain rule to the columns is applied at the
  very end.

A `Jet` is an array with its first and second derivatives, in which the variable
`PREDICTOR_VARIABLE` is a row's linear predictor. `sum_over_rows` sums a jet over the rows, and
applies the chain rule from there to the design's columns. An `Iterate` is the point at which the
likelihood is evaluated. `Derivatives` has a value, a gradient and a Hessian, ordered by structural
parameter and then by column. A `Design` keeps its numeric columns ``dense``, after a column of
ones, and its factors ``coded`` as integers.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from credfit.estimation.derivatives import PREDICTOR_VARIABLE, Iterate, sum_over_rows
from credfit.model_frame.rows import Rows
from credfit.numerics.design import CodedFactors, Design
from credfit.numerics.jet import Array, Jet
from credfit.numerics.newton import Derivatives
from credfit.numerics.ragged import expand_runs, run_starts, sum_by
from credfit.numerics.split import SplitSquare, inner_products

_MAX_SPELLS = 16  # A matrix over the spells is kept for every contract, so they must be few.


def _find_spells(rows: Rows) -> tuple[Array, Array]:
    """Return the first row of each spell, and each row's spell, counted within its contract."""
    covariates = list(rows.design.dense[1:])
    for factor in rows.design.coded:
        covariates.append(factor.codes)
        if factor.values is not None:
            covariates.append(factor.values)
    starts_spell = run_starts(rows.group, *covariates)
    spells_so_far = np.cumsum(starts_spell)
    at_start_of_contract = spells_so_far[run_starts(rows.group)]
    return np.flatnonzero(starts_spell), spells_so_far - at_start_of_contract[rows.group]


def count_spell_directions(rows: Rows) -> int | None:
    """Return the most spells that any contract has, or None if the columns are the cheaper way."""
    _, spell_in_contract = _find_spells(rows)
    most_spells = int(spell_in_contract.max(initial=0)) + 1
    return most_spells if most_spells <= min(rows.design.width // 2, _MAX_SPELLS) else None


@dataclass(frozen=True)
class ColumnDirections:
    """The columns of the design as directions. Outer products are summed over all contracts."""

    design: Design

    def zero_products(self, n_variables: int, n_contracts: int) -> Array:
        """Return the zeros to which the results of `outer_products` are added."""
        return np.zeros((n_variables, n_variables))

    def outer_products(self, left: Array, right: Array) -> Array:
        """Sum the outer products of two arrays of shape (variables, paths, contracts)."""
        return inner_products(left.reshape(len(left), -1), right.reshape(len(right), -1))

    def to_derivatives(self, by_row: Jet, products: Array, iterate: Iterate) -> Derivatives:
        """Sum the jet ``by_row`` over the rows, and add ``products`` to its Hessian."""
        return sum_over_rows(by_row, self.design, iterate) + iterate.hessian_only(products)


@dataclass(frozen=True)
class SpellDirections:
    """The linear predictors of a contract's spells as directions.

    Direction d is a different spell in each contract, so outer products are kept by contract.

    Attributes
    ----------
    design
        The indicators of the directions: a row has a 1 in column d if it is in its contract's
        spell d.
    spell_of_row
        Each row's spell, counted over all contracts.
    spell_design
        The model's design matrix, with one row for each spell.
    direction_of_spell, contract_of_spell
        Each spell's number within its contract, and that contract.
    """

    design: Design
    spell_of_row: Array
    spell_design: Design
    direction_of_spell: Array
    contract_of_spell: Array

    @classmethod
    def from_rows(cls, rows: Rows) -> "SpellDirections":
        first_rows, direction_of_row = _find_spells(rows)
        n_directions = int(direction_of_row.max()) + 1
        no_numeric_columns = np.empty((0, len(rows)))
        spell_of_row, _ = expand_runs(np.diff(first_rows, append=len(rows)))
        return cls(
            Design(no_numeric_columns, (CodedFactors(direction_of_row, (n_directions,)),)),
            spell_of_row,
            rows.design.take(first_rows),
            direction_of_row[first_rows],
            rows.group[first_rows],
        )

    def zero_products(self, n_variables: int, n_contracts: int) -> Array:
        """Return the zeros to which the results of `outer_products` are added."""
        return np.zeros((n_variables, n_variables, n_contracts))

    def outer_products(self, left: Array, right: Array) -> Array:
        """Sum over paths the outer products of arrays of shape (variables, paths, contracts)."""
        return np.einsum("ipc,jpc->ijc", left, right)

    def to_derivatives(self, by_row: Jet, products: Array, iterate: Iterate) -> Derivatives:
        """Sum the jet ``by_row`` over the rows, and add ``products`` to its Hessian.

        ``products`` has shape (variables, variables, contracts). Its elements that involve only
        one spell are treated as second derivatives in that spell's linear predictor, so that
        `sum_over_rows` carries them to the columns. The other elements are added afterwards.
        """
        n_free = iterate.n_free
        contract = self.contract_of_spell
        variable = n_free + self.direction_of_spell
        within_spell = {
            (PREDICTOR_VARIABLE, i): products[i, variable, contract] for i in range(n_free)
        }
        within_spell[PREDICTOR_VARIABLE, PREDICTOR_VARIABLE] = products[
            variable, variable, contract
        ]
        by_spell = by_row.map(lambda terms: sum_by(self.spell_of_row, terms, len(contract)))
        total = sum_over_rows(by_spell + Jet(0.0, {}, within_spell), self.spell_design, iterate)
        # ``narrow`` is the dense part of the Hessian, which starts with the structural parameters.
        total.hessian.narrow[:n_free, :n_free] += products[:n_free, :n_free].sum(axis=2)
        if self.design.width == 1:  # No contract has a second spell.
            return total
        return replace(total, hessian=total.hessian + self._between_spells(products, n_free))

    def _between_spells(self, products: Array, n_free: int) -> SplitSquare:
        """Return X' P X, where X is the spells' design and P has the products of different spells.

        P is sparse, since only two spells of the same contract have a product.
        """
        contract = self.contract_of_spell
        variable = n_free + self.direction_of_spell
        n_spells = len(contract)
        spells = np.arange(n_spells)
        spell_to_contract = sparse.csr_array((np.ones(n_spells), (spells, contract)))
        pairs = sparse.triu(spell_to_contract @ spell_to_contract.T, 1, format="coo")
        pairs.data = products[variable[pairs.row], variable[pairs.col], contract[pairs.row]]
        # This is X as a matrix, after a column of zeros for each structural parameter.
        x = self.spell_design.sums_by(spells, 1.0, n_spells, spare=n_free)
        return x.cross(x.premultiplied(pairs + pairs.T))


Directions = ColumnDirections | SpellDirections
