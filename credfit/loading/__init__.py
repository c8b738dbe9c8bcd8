"""Opening a saved model: checking a file that anyone may have edited, and reading old formats.

`credfit.loading.load` is the entry point. It decodes the file with `credfit.saving`, which defines
the format and checks each field's type. The modules here then check that the fields agree with each
other and lie within the limits on size, before any of them is used to price.

- `credfit.loading.format_1` upgrades a file of the first format.
- `credfit.loading.schema_checks` checks the formula, the columns and the calendar.
- `credfit.loading.fit_checks` checks the shapes of the estimates and the policyholders' history.
- `credfit.loading.model_checks` rebuilds the results, and checks what is particular to their class.

This folder is apart from `credfit.saving` because it imports every model class. Files of data, such
as CSV files and workbooks, belong in `credfit.files`.
"""
