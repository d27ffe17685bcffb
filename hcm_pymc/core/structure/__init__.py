"""What a person has that is not observed: latents, random coefficients and correlated errors.

`latents` has the structural equations, `random_coefficients` the mixing distributions of one
outcome, and `correlated_errors` the pairs of ``correlate=``. Each makes its own parameters, and
writes its variables in terms of independent errors, which a likelihood integrates over and a
simulation draws. `markers` gives latents the scales of indicators, and `stand_ins` serves the
checks of identification.

Methods that take `Values` work both on floats and on the recorded scalars of
`hcm_pymc.core.parameters.autodiff`, so that one formula gives a value and its derivatives.
"""
