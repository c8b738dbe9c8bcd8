"""The bootstrap's Gini index, against a sum over all pairs of rows."""

import numpy as np
import pandas as pd

import credfit as cf
from tests.helpers import close


def gini_by_pairs(premium, loss):
    return np.sign(premium[:, None] - premium).sum(axis=1) @ loss / (len(loss) * loss.sum())


def test_ties_and_rows_without_loss_in_every_resample():
    random = np.random.default_rng(0)
    n_rows, n_resamples = 60, 37  # The last batch of resamples is not full.
    data = pd.DataFrame({"policy": range(n_rows), "claims": random.poisson(0.4, n_rows)})
    flat = cf.PoissonGLM.from_formula("claims ~ 1", data, groups="policy").fit()
    premium = random.integers(1, 30, n_rows) / 40
    models = {"flat": flat, "other": pd.Series(premium)}
    scores = cf.validate(models, data, bootstrap=n_resamples, seed=1).loc["other"]

    claims = data["claims"].to_numpy()
    close(scores["gini"], gini_by_pairs(premium, claims), 1e-12)
    random = np.random.default_rng(1)
    samples = [random.integers(n_rows, size=n_rows) for _ in range(n_resamples)]
    indices = [gini_by_pairs(premium[rows], claims[rows]) for rows in samples]
    close(
        scores[["gini_diff_lower", "gini_diff_upper"]], np.quantile(indices, [0.025, 0.975]), 1e-10
    )
