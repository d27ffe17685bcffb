"""Fitting a model that has random effects, such as one for each region or a spline's coefficients.

The joint mode of effects and their sd is degenerate, and their joint posterior is a funnel. So the
effects are integrated out for the search, and rescaled by their sd for the samplers. These modules
know only which parameters are effects, and find all other structure from derivatives.

Of the other free parameters, a *hyperparameter* is one that does not matter to the answers when
all effects are 0, such as their sd or a length scale. The rest are *ordinary*.

- `layout` finds the hyperparameters, and the blocks of effects that no person shares.
- `joint` is the density of all parameters, with that layout.
- `conditional` integrates the effects out, at given values of the other parameters, with the help
  of `lone_effects`.
- `marginal` maximises that integral, and `sandwich` gives its robust covariance.
- `scaling` measures how the hyperparameters scale the effects, and `quadratic` approximates the
  density by a normal for each value of them, with `curvatures`, `products` and `arrow`.
- `around_mode` gives the standard errors and draws of "ml" and "map".
- `standardized` makes of `quadratic` the change of variables on which ADVI and NUTS work.
"""
