"""The model's parameters as PyMC variables.

- `block_variable` has one variable for a block of parameters, for the fused form.
- `distributions` makes them PyMC's own distributions, for the open forms. `raws` finds the free
  variables behind those from a fit's draws, and `scalars` turns the scalar arithmetic of `core`
  into a few operations on vectors.

Every form uses:

- `given`, which reads ``values=``;
- `own_variables`, which adds the variables of ``terms=`` and the PyMC distributions of ``priors=``;
- `starts`, for where a sampler starts each variable, and in what unit it moves it.
"""
