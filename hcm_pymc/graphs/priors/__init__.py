"""The analyst's own PyMC variables and distributions, as parameters and priors of ``model.fit``.

- `variables` makes parameters of the variables that a function of ``terms=`` defines.
- `distribution_priors` reads a PyMC distribution in ``priors=``.
- `distribution_parts` finds the arguments and the support of a distribution.
- `joint_density` is the prior density of either kind.
"""
