"""The parameters of a model: their labels, constraints and priors, and the transform to real space.

- `blocks` defines a `Parameter` (one labelled number) and a `Block` (the parameters of one PyMC
  variable, with the rule that bounds them). `coefficients` and `correlations` make the blocks that
  outcomes and latents need, and `pools` with `pool_blocks` those of groups and splines.
- `parameter_set` gathers a model's blocks, and applies the analyst's ``fixed=``, ``tied=`` and
  ``priors=``.
- `transforms` maps an unconstrained vector to the parameters and back, and sums the log prior from
  the densities in `priors`.
- `autodiff` records all of that scalar Python once, so that a kernel can replay it with its
  derivatives. `triangular` is the linear algebra that can be recorded in this way.
"""
