"""Rate tables: a tariff as plain data, which prices without any of the code that fitted it.

    premium = exposure x base rate x relativities x experience factor x loadings

The modules build on each other in this order:

1. `keys` says how a value of one column is looked up: among listed levels, or in bands.
2. `relativity_table` has the table of one rating variable, or of several together.
3. `tariff` multiplies the tables, and so prices.
4. `edits` changes the relativities of one table.
5. `filing` keeps a tariff together with its origin and the list of its edits.
6. `summary`, `sql`, `records` and the folder `workbook` write a filing out. The last two also read
   it back.
7. `rate_table` has the public class `RateTable`, and `rate_book` has `RateBook` for several perils.

Making the tables from a fitted model belongs in `credfit.rate_building`.
"""
