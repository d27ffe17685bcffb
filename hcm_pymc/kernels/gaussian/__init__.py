"""The log-likelihood of jointly normal propensities, of which some are seen and some bounded.

A unit has propensities x = A z + e, with z ~ N(mean, psi) over L latents. The errors e are normal,
and independent between the unit's parts. Of a part's n propensities the first d lie between limits,
and the rest equal their upper limit.

A block holds one unit in each lane: for each part a rectangle problem of n columns and then
A (n, L); after all parts, the mean (L) and psi (L, L).

A solver is ``solver(call, shape, at, mode, block, bar, work)``. It reads its shape from
``shape[at:]``, which starts with L, and leaves the log-likelihood in ``work[0]``. Unless `mode` is
`VALUE`, it writes the gradient to `bar`, where an entry of a part's covariance below the diagonal
stands for its mirror image too. It may overwrite `block`.
"""
