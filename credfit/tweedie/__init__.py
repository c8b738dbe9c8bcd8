"""The total claim amount in one model, without its counts."""
