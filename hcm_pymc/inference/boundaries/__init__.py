"""Maxima on a boundary of the parameter space, such as a singular covariance or a variance of 0.

Such a maximum is a result. The unconstrained parameters reach it only at infinity, where the
log-density has converged and has no curvature. So the search holds what has run off, and treats the
rest as an ordinary maximum. All standard errors and draws are then conditional on the boundary.

- `record` has `Boundary`, which tells the analyst of one, and `Limit`, which is a way to reach one.
- `ranges`, `scales` and `responses` list the limits that a point may be near: the ends of the
  parameters' own ranges, an error that vanishes beside the rest of its index, and the response
  probabilities of 0 in a latent class.
- `narrow` holds an indicator's vanishing sd where quadrature can still resolve it.
- `probing` tells whether the maximum is at a limit, or inside it, or on a ridge that leads to it.
- `holding` holds the limits and polishes the rest.
- `wording` says what each boundary means, and what to do.
- `degenerate` names the sizes that vanish without being a result.

Whatever else runs off, as under separation or in an empty class, has no limit here. It is left
without curvature, and `mode` reports it as a problem.
"""
