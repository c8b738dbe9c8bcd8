"""The validation study that ``credfit validate`` and ``credfit demo`` run, and its report. Private.

`run` fits and scores every model, as `recipe` specifies them, and `study` chooses one by AIC.
`review` calibrates that tariff and compares it with benchmarks. `findings` puts the outcome into
words, and `text`, `page` and `workbook` write the report as plain text, as HTML and as an Excel
workbook.
"""
