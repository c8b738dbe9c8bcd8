"""Maximum likelihood estimation for all models, from validated rows to the final estimates.

`fitting.estimate` is the entry point, and describes the steps of a fit.
"""
