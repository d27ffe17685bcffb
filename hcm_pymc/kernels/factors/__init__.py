"""The probability of one answer given the latents, for each kind of outcome.

A piece is ``piece(call, shape, at, n, x, d, out)``. It reads its n rows `x`, and leaves a
probability ``out[MASS] * exp(out[LOG_SCALE])`` and the derivatives of its log in `d`. The mass
stays within 1e-40 and 1e40, so that products of many need few logs. The rest of `out` is scratch
space. What is the same in all lanes, such as a pattern of nests, stands in `shape` from place `at`
on, and `call` is for `mvncd.block.solve`.

The lanes are nodes of one answer in `kernels.quadrature`, and answers in `kernels.direct`.
"""
