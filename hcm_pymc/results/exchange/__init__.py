"""Take draws from PyMC's samplers, and give a fit to ArviZ.

`Model.from_idata` goes in: `reading` finds and checks the model's parameters in a posterior, and
`adoption` makes them an `Estimate`, as the fitting methods would.

`Fit.to_arviz` goes out: `export` gathers ArviZ's groups. It takes the pointwise log-likelihood from
`pointwise`, the real and simulated answers from `answers`, and each person's latents from
`hcm_pymc.results.conditional`.
"""
