"""Compare next year's premium with the true expected cost, on files with a known truth.

python -m benchmarks.review [PORTFOLIOS [POLICIES]]

The files have 5% claims inflation, a mean reporting delay of 90 days, and large losses.
"""

import sys
import warnings

import numpy as np

import credfit as cf

CASES = {
    "report dates, a trend, and a cap that rises with it": {"has_rising_cap": True},
    "report dates, a trend, and a fixed cap": {},
    "no report dates": {"has_report_dates": False},
    "no trend": {"has_trend": False},
    "neither": {"has_report_dates": False, "has_trend": False},
}


def join_files(files, has_report_dates, cap_inflation=None):
    covers, payments, _ = files
    return cf.pricing.experience_table(
        covers,
        payments,
        on="policy",
        start="from",
        end="to",
        until="2024-12-31",
        claim_date="occurred",
        report_date="reported" if has_report_dates else None,
        claim_id="claim",
        amount="paid",
        cap=25_000,
        cap_inflation=cap_inflation,
    )


def severity_trend(table):
    """Return the yearly rise of the capped claims, which is all that a user can know."""
    sizes = cf.GammaGLM.from_formula(
        "claim_average ~ cover + age + period", table, counts="claim_count"
    )
    return np.expm1(sizes.fit().params["period"])


def premium_over_truth(files, has_report_dates=True, has_trend=True, has_rising_cap=False):
    """Return the total premium of the renewals over their true expected cost."""
    renewals = files[2]
    book = join_files(files, has_report_dates)
    if has_rising_cap:
        book = join_files(files, has_report_dates, severity_trend(book.table))
    rating = "cover + age" + " + period" * has_trend
    panel = {"groups": "policy", "time": "period"}
    counts = cf.MVNB.from_formula(
        f"claim_count ~ {rating}", book.table, **panel, exposure="exposure"
    )
    sizes = cf.GammaGLM.from_formula(
        f"claim_average ~ {rating}", book.table, **panel, counts="claim_count"
    )
    tariff = cf.Compound(counts.fit(), sizes.fit()).calibrate(book.table)
    tariff = tariff.scaled(book.large_loss_loading, name="large losses")
    return tariff.predict_premium(renewals).sum() / renewals["expected_cost"].sum()


def main(portfolios=100, policies=20_000):
    ratios = []
    for seed in range(portfolios):
        files = cf.datasets.simulate_files(policies, 5, seed)
        ratios.append([premium_over_truth(files, **case) for case in CASES.values()])
    print("| the review has | premium over the true cost | standard error |\n|---|---|---|")
    for name, values in zip(CASES, np.transpose(ratios), strict=True):
        print(f"| {name} | {values.mean():.3f} | {values.std(ddof=1) / np.sqrt(portfolios):.3f} |")


if __name__ == "__main__":
    warnings.simplefilter("once", cf.CredfitWarning)
    main(*map(int, sys.argv[1:]))
