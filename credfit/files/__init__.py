"""Read portfolio files into pandas tables, and write tables to files.

A module belongs here if it deals with bytes, file formats, or the ways in which people write values
in a file. Tools for tables that are already in memory belong in ``credfit.dataframes``. Turning a
table and a formula into the rows of a model belongs in ``credfit.model_frame``. Nothing here knows
about formulas or models.

``reader`` is the entry point. It reads a file in three stages:

1. The folder ``formats`` recognises the kind of file, and splits it into a table of cells, whose
   classes are in ``cells``.
2. ``layout`` finds the row of column names, and drops blank rows and notes. ``totals`` finds the
   rows of totals, which are dropped too.
3. ``columns`` gives each column its type, with the parser in ``numbers``. On the command line,
   ``ids`` then decides how the policyholder ids are read.

``writing`` writes text, CSV and workbooks, and ``escaping`` keeps the text of a summary inert.
"""
