"""The fit, and all that is computed from it.

`fit.Fit` is what users see. Each of its methods hands a `state.FitState`, which holds the model's
core and its estimate, to a function in one of these places:

- `summary` and `report`: the table of estimates, and its forms in text, HTML and LaTeX.
- `prediction`: probabilities and means, latent scores and individual coefficients.
- `effects`: scenarios, elasticities, spatial effects and values in money.
- `classes`: the sizes and the members of latent classes.
- `checks`: prior and posterior predictive checks.
- `comparison`: measures of fit, cross-validation, and tests between models.
- `resampling`: the bootstrap, and studies of parameter recovery.
- `plots`: the figures.
- `idata` and `storage`: the draws in ArviZ's form, and the saved file.
- `exchange`: fits from the draws of other samplers, and all the groups that ArviZ's functions need.

They share `intervals`, which picks the draws at which a derived quantity is computed and tabulates
its uncertainty, and the types in `arguments`. Only `comparison.compare`, whose functions take fits
from users, imports `Fit`.
"""
