"""Each kind of file, down to its cells."""
