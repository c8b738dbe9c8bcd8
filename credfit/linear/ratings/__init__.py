"""The premiums of the fitted linear models, computed from each risk's stored sums.

`additive` has what the models share. `hierarchy` prices `BuhlmannStraub` and `Hierarchical`,
`regression` prices `Hachemeister`, and `common` prices `CommonEffects` with help from `next_level`.
"""
