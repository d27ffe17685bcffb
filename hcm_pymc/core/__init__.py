"""The model that every fitting method works on: its parameters, priors and likelihood.

`model.ModelCore` makes it from a specification and data, and `latent_class` and `spatial` have its
two subclasses. It is put together from these packages:

- `parameters`: the labelled parameters, with their constraints and priors.
- `formula_parameters`: the units and default priors of the parameters inside formulas.
- `structure`: the latents, the random coefficients and the correlated errors.
- `outcomes`: all that differs between types of outcome.
- `identification`: the checks that the data can tell the parameters apart.
- `likelihoods`: the log-likelihood and its derivatives.
- `standardized`: the same parameters, for latents whose errors have mean 0 and variance 1.

`posterior` joins the likelihood and the priors, `symmetry` chooses the signs of the latents, and
`observed_matrix` lays the answers out for PyMC. `new_effects` integrates over the effects of levels
of a group that only new data have. Nothing here builds a PyMC variable.
"""
