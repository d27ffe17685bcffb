"""The model as a ``pm.Model``. This is the only package that builds PyMC variables for a model.

``model.build`` has three forms, which all come from the one description in `core`.

- `fused` has a variable for each block of parameters (`block_variable`), and one observed variable
  whose log-density is the whole likelihood. Both wrap the programs of `core` in Ops.
- `integrated` passes means and covariances to the public Ops for normal probabilities.
- `generative` has a variable for each latent, and an observed one for each outcome.

The last two are the open forms. They start from an `equations.Graph`, which has:

- the columns of the tables as ``pm.Data`` (`columns`), and the design matrices as functions of
  those (`data`, `coding`, `expressions` and `offsets`);
- the parameters as PyMC's own distributions (`parameters`, `own_variables` and `starts`), or as the
  analyst's tensors (`given`);
- `scalars`, which turns the scalar arithmetic of `core` into a few operations on vectors.

`host` adds any form to the analyst's own model. `terms` and `variables` go the other way, and bring
the analyst's PyMC code into a fit. `density` wraps any log-density of one vector, so that PyMC's
NUTS and ADVI can run on it.

Importing these modules imports PyMC, which is slow, so other packages do so only when it is needed.
"""
