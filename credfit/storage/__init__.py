"""The saved format: its records, the checks of what a file holds, and the older versions."""
