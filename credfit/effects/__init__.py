"""The policyholder's random effect in the frequency and severity models (Jeong 2020).

`effect` says what a model needs to know of its effect. `law` describes a mixing distribution by one
integral, and `gamma` and `lognormal` are the two such distributions. `total` combines a claim count
and claim sizes into the distribution of the total amount.
"""
