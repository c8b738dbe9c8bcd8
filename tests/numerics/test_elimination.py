"""The solver for symmetric systems, against numpy's dense algebra."""

import numpy as np
import pytest
from scipy import sparse

import credfit as cf
from credfit.numerics import elimination
from credfit.numerics.bordered import BorderedMatrix, SparseBlock, SparseBlockSolver
from credfit.numerics.elimination import SymmetricSolver
from credfit.numerics.split import quadratic_forms
from tests.helpers import close


def crossed_levels(rng, sizes, n_rows):
    """The identity plus the Gram matrix of several factors' indicators, with random weights."""
    indicators = sparse.hstack(
        [sparse.eye_array(size, format="csr")[rng.integers(size, size=n_rows)] for size in sizes]
    )
    gram = indicators.T @ sparse.diags_array(rng.gamma(2.0, size=n_rows)) @ indicators
    return sparse.csr_array(gram + sparse.eye_array(sum(sizes)))


def check_against_numpy(solver, matrix, rng):
    inverse = np.linalg.inv(matrix)
    right = rng.normal(size=(len(matrix), 3))
    rows = sparse.random_array((20, len(matrix)), density=0.01, format="csr", rng=rng)
    close(solver.solve(right), inverse @ right, 1e-8, 1e-11)
    close(solver.inverse_diagonal(), np.diag(inverse), 1e-9)
    close(solver.inverse_quadratic_forms(rows), np.diag(rows @ inverse @ rows.T), 1e-9)
    close(solver.log_determinant, np.linalg.slogdet(matrix)[1], 1e-11)


@pytest.mark.parametrize("n_overlaps", [0, 20])
def test_a_dense_matrix_loses_its_diagonal_block(n_overlaps):
    """The design has 4 dense columns and 300 indicators. Some rows get a second indicator."""
    rng = np.random.default_rng(0)
    design = np.hstack([rng.normal(size=(900, 4)), np.tile(np.eye(300), (3, 1))])
    design[rng.integers(900, size=n_overlaps), rng.integers(4, 304, size=n_overlaps)] += 1.0
    design = design[:, rng.permutation(304)]
    gram = design.T @ design
    solver = SymmetricSolver(gram)
    assert 300 - 2 * n_overlaps <= len(solver._rounds[0].eliminated) <= 300 - n_overlaps // 2
    check_against_numpy(solver, gram, rng)
    close(solver.solve(gram[0]), np.eye(304)[0], 0, 1e-10)
    close(solver.inverse(), np.linalg.inv(gram), 1e-8, 1e-14)
    assert solver.is_positive_definite
    assert not SymmetricSolver(gram - 2.99 * np.eye(304)).is_positive_definite
    assert not SymmetricSolver(-gram).is_positive_definite


@pytest.mark.parametrize(("sizes", "n_rounds"), [([30, 10], 0), ([400], 1), ([500, 250, 20], 3)])
def test_a_sparse_matrix_is_eliminated_in_rounds(sizes, n_rounds, monkeypatch):
    monkeypatch.setattr(elimination, "_COST_OF_ROUND", 0)
    monkeypatch.setattr(elimination, "_COST_OF_ENTRY", 0)
    rng = np.random.default_rng(1)
    matrix = crossed_levels(rng, sizes, 900)
    solver = SymmetricSolver(matrix)
    assert min(len(solver._rounds), 3) == n_rounds
    check_against_numpy(solver, matrix.toarray(), rng)


def test_an_indefinite_matrix_is_solved_too():
    rng = np.random.default_rng(2)
    matrix = rng.normal(size=(150, 150))
    check_against_numpy(SymmetricSolver(matrix + matrix.T), matrix + matrix.T, rng)


def test_levels_that_cross_too_much_are_refused(monkeypatch):
    monkeypatch.setattr(elimination, "MAX_REMAINDER", 250)
    with pytest.raises(cf.DataError, match="solved for together, and the limit is 250"):
        SymmetricSolver(crossed_levels(np.random.default_rng(3), [300, 300], 30_000))


@pytest.mark.parametrize("density", [0.01, 0.5])
def test_quadratic_forms_of_short_and_long_rows(density):
    rng = np.random.default_rng(4)
    matrix = np.cov(rng.normal(size=(200, 50)))
    rows = sparse.random_array((60, 200), density=density, format="csr", rng=rng)
    close(quadratic_forms(rows, matrix), np.diag(rows @ matrix @ rows.T), 1e-11)


def test_a_bordered_matrix_with_rank_one_updates_of_both_signs():
    rng = np.random.default_rng(5)
    entries = crossed_levels(rng, [400, 10], 800)
    updates = 0.05 * sparse.random_array((3, 410), density=0.5, format="csr", rng=rng)
    signs = np.array([1.0, -1.0, 1.0])
    levels = entries.toarray() - (updates.T * signs) @ updates.toarray()
    side = rng.normal(0.0, 0.1, (410, 4))
    head = 50.0 * np.eye(4) + 1.0
    matrix = BorderedMatrix(
        head, side, SparseBlockSolver(SparseBlock(entries, None, updates, signs))
    )
    check_against_numpy(matrix, np.block([[head, side.T], [side, levels]]), rng)


def test_weak_links_are_solved_exactly_and_inverted_to_second_order():
    rng = np.random.default_rng(6)
    entries = sparse.diags_array(rng.uniform(2.0, 4.0, 300), format="csr")
    links = sparse.triu(-0.1 * sparse.random_array((300, 300), density=0.02, rng=rng), 1)
    links = sparse.csr_array(links + links.T)
    block = SparseBlock(entries, links, sparse.csr_array((0, 300)), np.zeros(0))
    solver, matrix = SparseBlockSolver(block), (entries + links).toarray()
    right = rng.normal(size=(300, 2)) * [1.0, 1e-9]
    close(solver.solve(right), np.linalg.solve(matrix, right), 1e-6)
    # Leaving the links out would be at least ten times as far off.
    exact, without = np.diag(np.linalg.inv(matrix)), 1.0 / entries.diagonal()
    assert np.abs(solver.inverse_diagonal() - exact).max() < np.abs(without - exact).max() / 10
    exact, without = np.linalg.slogdet(matrix)[1], np.log(entries.diagonal()).sum()
    assert abs(solver.log_determinant - exact) < abs(without - exact) / 10
