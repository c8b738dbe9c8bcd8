"""Comparing fitted models, and scoring their premiums on rows that they were not fitted on.

`split` divides a table into training and test rows. `holdout` prices the test rows with each model,
and `scores` and `balance` compare those premiums with the actual values. `rolling` repeats this for
several periods. `criteria` compares the fits by AIC and BIC, which needs no test rows.
"""
