"""The spatial lag model for an ordinal or binary outcome (Bhat, Astroza and Hamdi 2017).

A unit is a person or a place, with one answer. The propensities of all units solve ``y* = lag W y*
+ X b + e``, where W has the spatial weights and the errors e are normal or skew-normal. An answer
tells between which cut points the unit's propensity lies. With the spatial multiplier ``S = (I -
lag W)^-1``, the propensities are ``S X b + S e``.

- `multiplier` computes the few entries of S and S S' that are needed, at one lag. For sparse
  weights it uses `dissection`. `series` interpolates them in the lag.
- `propensities` gives each unit's mean and cut points, and `rectangles` the probability of one or
  two units' answers. `process` joins these to simulate and to predict. `unit_offsets` and
  `lagged_offsets` add the offsets and the columns that vary with parameters.
- `likelihood` is the pairwise likelihood. `windows` and `simulated_scores` are its two ways to
  estimate the variance of the score. `augmented` is the exact likelihood, for NUTS.
- `model` has the parameters, and chooses the likelihood.
"""
