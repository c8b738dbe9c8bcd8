"""From a table and a formula to the clean rows that a model is fitted to, like R's model.frame.

This folder decides which rows can be used and says why the others cannot, so that the estimation
code never has to check its input. Code belongs here if it needs to know the *role* of a column in a
model: the response, the exposure, the policyholder's id or the period. Code that only knows column
types, ids, periods or Dask belongs in `credfit.dataframes`. The formula language belongs in
`credfit.formula`, and files on disk in `credfit.files`.

Start with `credfit.model_frame.sample.read_sample`, which reads the table of a fit. It returns
`credfit.model_frame.rows.Rows`, the arrays that the likelihoods take, and a
`credfit.model_frame.schema.Schema`, which reads any later table in the same way.
"""
