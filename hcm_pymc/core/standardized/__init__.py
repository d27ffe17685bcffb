"""The same model, written with latents whose errors have a mean of 0 and a variance of 1.

A skewed error has another mean and variance, and a marker gives an error any variance. So the
parameters of such a model mix the shape of the error with its origin and its unit, and those that
are standardised do not. `parameters.standardize` gives them, in three steps:

1. `origins` takes each latent's shift out of it, and adds that to constants and main effects.
2. `units` divides each latent by the sd of its error.
3. `errors` gives the errors' own correlations, and standardises those of outcomes.

All three change one `rewriting.Rewriting`, which also records what no parameter can absorb.
"""
