"""One reader for each format of file. Each returns the file's table as a ``RawTable``.

- ``containers`` recognises the format from the first bytes, and unpacks gzip and zip.
- ``delimited`` reads CSV and similar text. It has ``decoding`` for the encoding, ``dialect`` for
  the separator, and ``fast_numbers`` for the numeric columns of a long file.
- ``workbook`` reads xlsx, xls, xlsb and ods, with ``workbook_process`` and ``workbook_parts``.
- ``typed_formats`` reads Parquet, Feather, Stata and SAS, with ``sas`` and ``sas_transport``.
"""
