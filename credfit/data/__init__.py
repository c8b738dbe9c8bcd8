"""Tables and files to arrays. Private: input is checked here, once."""
