"""The policyholder's random effect: its laws, and what a model needs of them."""
