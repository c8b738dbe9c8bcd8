"""Making rate tables from a fitted model. The tables themselves belong in `credfit.rates`.

The log of a model's a priori mean is a sum of terms. Those that read the same columns are added up
and tabulated together. `build` is the entry point, and goes through these steps:

1. `period` settles the period that is priced, and `book` prices the user's table with the model.
2. `variables` decides for each column whether its values are listed or cut into bands.
3. `term_groups` sorts the terms by their columns, and `surfaces` folds a map into the table of a
   factor such as the postcode.
4. `table_maker` makes each table. `axes` chooses its keys, with edges that `banding` finds.
5. `tabulate` works out the relativities, and `no_estimate` finds the cells that have none.
6. `balancing` sets the bases and the totals, and `experience` lists the policyholders' factors.
"""
