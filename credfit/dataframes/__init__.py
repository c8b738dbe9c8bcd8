"""Any table to checked arrays: column types, ids, periods, and Dask's partitions."""
