"""The fitting methods. Each takes a `ModelCore` and gives an `Estimate`.

`methods` runs one by its name, with the `settings` that they share.

Every method first finds the mode of the `Posterior`. `search` does that from the values of
`starts`, with the local `optimizer`, and with `bends` if a formula has a knot. Then:

- "ml" and "map" (`mode`) take standard errors from the curvature there, and `skewness` corrects
  those of skew-normal latents.
- "advi" (`advi`) and "nuts" (`nuts`, `chains`, `diagnostics`) work on the posterior after it has
  been centred on the mode and scaled by the curvature (`whitened`).

`random_effects` integrates any such effects out for the search, and rescales them for the samplers.
`godambe` corrects the uncertainty of a pairwise likelihood, for all four. `unidentified` warns of
parameters that rest on their priors alone, and `accuracy` of a likelihood whose numerical error
matters. `parallel` runs starts, chains and refits on the analyst's executor. `private_apis` holds
all that these modules use of nutpie and PyMC beyond their documented interfaces.
"""
