"""Arrays to numbers. Private: nothing here knows a table or a formula."""
