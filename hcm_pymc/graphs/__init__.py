"""The model as a ``pm.Model``. This is the only package that builds PyMC variables for a model.

**From the model to PyMC.** ``model.build`` has three forms, which all come from the one description
in `core`. The last two are the open forms.

- `fused` has a variable for each block of parameters, and one observed variable whose log-density
  is the whole likelihood. Both wrap the programs of `core` in Ops.
- `integrated` passes means and covariances to the public Ops for normal probabilities.
- `generative` has a variable for each latent, and an observed one for each outcome.

Every form adds its `parameters` to a `host`, the ``pm.Model`` with its names and dimensions. The
open forms start from an `equations.Graph`, which computes each equation's index from those
parameters and the `data`, given any latents and `tastes`.

**From PyMC to a fit.** These bring the analyst's PyMC code into ``model.fit``: `terms` calls the
functions of ``terms=``, `priors` reads variables and distributions, and `evaluation` runs their
graphs without compiling.

**From a fit to PyMC's samplers.** `density` wraps any log-density of one vector as a model.

Importing these modules imports PyMC, which is slow, so other packages do so only when it is needed.
"""

FORMS = ("fused", "integrated", "generative")
