"""Tools for tables and columns that are already in memory, or on a Dask cluster.

A module belongs here if it needs to know neither a file format nor a formula nor a model. Reading
a file into a table belongs in ``credfit.files``. Turning a table and a formula into the rows of a
model belongs in ``credfit.model_frame``. Both of those build on this folder.

- ``frames`` converts any kind of table to pandas, and gives its columns as checked arrays.
- ``labels`` codes policyholder ids and factor levels, and matches them between tables.
- ``pairing`` pairs the rows of two tables by their index.
- ``column_types`` records a column's type in the fit, and converts later columns to it.
- ``dates`` parses dates that are written as text, with the help of ``shapes``.
- ``days`` reads a column as calendar days, and ``periods`` reads it as numbered periods.
- ``partitions`` runs a function on each partition of a portfolio, and ``cluster`` does so on Dask.
- ``dask_strings`` restores the columns that Dask has converted to text.
"""
