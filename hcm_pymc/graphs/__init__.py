"""The model as a ``pm.Model``. This is the only package that builds PyMC variables for a model.

- `fused` makes what ``model.build()`` returns: a variable for each block of parameters, and one
  observed variable whose log-density is the whole likelihood.
- `block_variable` makes the variable of one block, with its prior and its transform.
- `density` wraps any log-density of one vector, so that PyMC's NUTS and ADVI can run on it.

They wrap the programs and likelihoods of `core` in Ops, so a model has only one definition.
Importing them imports PyMC, which is slow, so other packages do so only when it is needed.
"""
