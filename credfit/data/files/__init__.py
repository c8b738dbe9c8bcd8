"""Portfolio files, as people save them."""
