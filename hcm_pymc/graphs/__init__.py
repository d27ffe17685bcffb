"""The model as a ``pm.Model``. This is the only package that builds PyMC variables for a model.

**From the model to PyMC.** ``model.build`` has three forms, which all come from the one description
in `core`. The last two are the open forms.

- `fused` has a variable for each block of parameters (`block_variable`), and one observed variable
  whose log-density is the whole likelihood. Both wrap the programs of `core` in Ops.
- `integrated` passes means and covariances to the public Ops for normal probabilities.
- `generative` has a variable for each latent, and an observed one for each outcome.

Every form uses:

- `host`, for the ``pm.Model`` that is added to, with its names and dimensions;
- `given`, which reads ``values=``;
- `own_variables`, which adds the variables of ``terms=`` and the PyMC distributions of ``priors=``;
- `starts`, for where a sampler starts each variable, and in what unit it moves it.

The open forms start from an `equations.Graph`, which computes each equation's index from:

- the data. `columns` makes each column a ``pm.Data``, and `data` the design matrices of those, with
  `coding` for factors and bases, `expressions` for arithmetic, and `offsets` for ``terms=``;
- the parameters. `parameters` makes them PyMC's own distributions, `raws` finds the free variables
  behind them from a fit's draws, and `scalars` turns the scalar arithmetic of `core` into a few
  operations on vectors.

**From PyMC to a fit.** These bring the analyst's PyMC code into ``model.fit``.

- `terms` calls the functions of ``terms=``, and `variables` makes parameters of their variables.
- `distribution_priors` reads a PyMC distribution in ``priors=``. `distribution_parts` finds the
  arguments and the support of a distribution.
- `joint_density` is the prior density of either kind.
- `interpreter` evaluates their graphs without compiling, by the NumPy functions of `operations`.

**From a fit to PyMC's samplers.** `density` wraps any log-density of one vector as a model.

Importing these modules imports PyMC, which is slow, so other packages do so only when it is needed.
"""

FORMS = ("fused", "integrated", "generative")
