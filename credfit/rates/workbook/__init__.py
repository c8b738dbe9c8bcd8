"""A rate table as an Excel workbook, which people read, calculate with and change by hand.

The workbook has these sheets:

- "Summary" has the base rate, the loadings and the edits. `summary_sheet` writes and reads it.
- "Calculator" prices one risk with live formulas. `calculator` writes it.
- Each table has a sheet with a chart. `table_sheet` writes it, and `table_reader` reads it.
- A hidden sheet holds the rate table as it was exported, so that the visible sheets can be
  interpreted and any changes listed. `hidden_sheet` writes and reads it.

`writer` and `reader` put the sheets together. `cells` has the conventions that all of them share.
"""
