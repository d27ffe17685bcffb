"""The log-likelihood of jointly normal propensities, some observed and some between limits.

A *propensity* is the normal variable behind an answer: a continuous answer itself, the latent
response of an ordinal item, or a difference of probit utilities. A *group* is a set of propensities
that is independent of all others, usually those of one person. They are

    x = A z + e,    z ~ N(mean, psi),

with L latents z and loadings A. The errors e are normal, and independent between the *parts* of the
group, such as the tasks of a panel. Of a part's n propensities the first d are *bounded*: they lie
between limits. The others are *observed*: they equal their upper limit.

A *block* holds 16 groups of one layout, one in each lane. For each part it has a rectangle problem
of n columns, laid out as in `mvncd.block`, and then the (n, L) loadings. After all parts come the
mean (L,) and psi (L, L).

`evaluate` fills the blocks and hands each to one of three solvers:

- `dense` takes a group as one part, and forms its whole covariance.
- `pairwise` does so too, for the composite likelihood of all pairs of answers.
- `panel` (with `panel_state` and `panel_gradient`) takes many parts, at a cost linear in them.

A solver is ``solver(call, shape, at, mode, block, bar, work)``. `call` is the MVNCD method.
``shape[at:]`` holds the block's sizes, starting with L. The solver leaves the log-likelihood in
``work[0]``, and may overwrite `block`. Unless `mode` is `VALUE` it writes the gradient to `bar`,
which is laid out like the block. There, an entry of a part's covariance below the diagonal stands
for its mirror image too.
"""
