"""The Tweedie GLM, which models the total claim amount directly and needs no claim counts."""
