"""The neighbourhood of the units of a spatial model: the spatial weights, and the pairs.

A unit is one row of the table. Entry (i, j) of the weights says how much unit j's propensity enters
unit i's. The composite likelihood sums the log probabilities of pairs of units.

`places` reads the coordinates. `rules` makes weights from a rule such as `Nearest`, and `matrices`
checks weights that the analyst made. `pairs` chooses the pairs. `neighbourhood` puts all this
together as a `Space`, and `space` has the `Designer` that adds one to each design.
"""
