"""The results that ``fit`` returns, and the inference, summary and relativities behind them.

The public classes are in `base`, `results`, `calibrated` and `prediction`. The other modules have
the computations that their methods call.
"""
