"""Measures of fit, information criteria, and tests between models.

For one fit, `criteria` gives AIC, BIC and their composite forms, `measures` the log-likelihood and
hit rate of the choices in any data, and `cross_validation` the same out of sample.

`compare` has the public functions that take several fits. They make sure by `comparable` that the
fits explain the same answers, and then use `criteria`, `loo` (leave-one-person-out
cross-validation) or `hypothesis_tests`. Criteria and tests are taken at the `maximum`.

For a likelihood ratio, `nesting` finds the restrictions, with the help of `embedding`. `reference`
then chooses the distribution of the statistic, or `parametric_bootstrap` simulates it.
"""
