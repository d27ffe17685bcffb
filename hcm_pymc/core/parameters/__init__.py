"""The parameters of a model: their labels, constraints and priors, and the transform to real space.

- `blocks` defines a `Parameter` (one labelled number) and a `Block` (the parameters of one PyMC
  variable, with the rule that bounds them). `coefficients` and `correlations` make the blocks that
  outcomes and latents need, and `pools` with `pool_blocks` those of groups and splines.
- `parameter_set` gathers a model's blocks, and applies the analyst's ``fixed=``, ``tied=`` and
  ``priors=``.
- `index_priors` sets the default priors of an index as a whole, and `prior_draws` draws from all.
- `given_priors` applies ``priors=``, and makes blocks of the hyperparameters of nested priors.
- `given_bounds` applies ``bounds=``, and `bounded` maps the real line into what they leave.
- `joint` has the parameters whose prior PyMC computes, and `support` the limits of their entries.
- `transforms` maps an unconstrained vector to the parameters and back, and sums the log prior from
  the densities in `priors`. `intervals` has the map of one parameter, and `log_priors` the log
  prior of each variable.
- `autodiff` records all of that scalar Python once, so that a kernel can replay it with its
  derivatives. `triangular` and `special` are the linear algebra and the special functions that
  can be recorded in this way.
"""
