"""The premium for the total claim amount, from a frequency model and a severity model.

`compound.Compound` is the public class. `pricer.CompoundPricer` reads the same rows for both
models, and `rating.CompoundRating` has the premium formula. `multi_peril.MultiPeril` adds up
such tariffs for several perils.
"""
