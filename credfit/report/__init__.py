"""The validation study that the command line runs, and its three renderings. Private."""
