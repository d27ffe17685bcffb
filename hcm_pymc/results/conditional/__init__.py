"""Draws of each person's latents, random coefficients and class, given that person's answers.

A fit integrates these out. `draws` puts them back, for `Fit.to_arviz`: at each draw of the
parameters it takes one draw from their conditional posterior. The result is a sample from the joint
posterior. A Markov chain makes those draws, with the interface in `chain`:

- `metropolis` serves every model that has a likelihood given the latents.
- `gaussian` serves the others, such as a GHDM whose errors correlate with a latent.
- `spatial` draws the propensities of a spatial model.

The last two share the Gibbs sampler in `hcm_pymc.kernels.gibbs`.
`variables` names what is drawn.
"""
