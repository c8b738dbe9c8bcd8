"""The format of a saved model, and the writing of one.

A saved model is a JSON file that holds data only. Saving goes through four modules:

1. `credfit.saving.save` picks out what is to be kept of a fit.
2. `credfit.saving.records` lists the saved fields of each class, and so defines the format.
   `credfit.saving.layouts` applies that list.
3. `credfit.saving.codec` turns arrays, dates and other values into JSON.
4. `credfit.saving.document` adds the version and a checksum, and writes the file.

The last three also hold the reverse of each step. But checking a file and rebuilding a model from
it belong in `credfit.loading`, because that needs the model classes, which import this folder.
Files of data, such as CSV files and workbooks, belong in `credfit.files`.
"""
