"""The `RegimeSwitching` model: credibility for risks that change abruptly (Ferenstein 2020).

A *contract*, which is a policyholder, has an independent random *risk level* for each of a few
regimes. A hidden *path* says which regime governs each period, and the *switching law* gives the
probability of each path. Given the path, each regime is a conjugate Bayesian credibility model.
The likelihood sums over all paths, and the premium averages over their posterior.
"""
