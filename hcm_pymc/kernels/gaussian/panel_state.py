"""Views of a block and of the scratch space, which `panel` and `panel_gradient` share.

The letters are those of the formulas in `panel`. A *site* is expectation propagation's normal
stand-in for the limits of one bounded propensity.
"""

from typing import NamedTuple

from hcm_pymc.arrays import Ints
from hcm_pymc.kernels.gaussian.layout import part_size, part_sizes
from hcm_pymc.kernels.jit import inlined
from hcm_pymc.kernels.lane_arrays import LaneArray, Pointer, carve, row, view
from hcm_pymc.kernels.lanes import Lanes, splat
from hcm_pymc.kernels.mvncd.block import COV
from hcm_pymc.kernels.mvncd.sites import INV_SD, OWN

# Further rows of the table of sites: the natural parameters; the mean given the observed
# values; the product of the ratios of new to old variances; the adjoints of
# `sites.cavity_adjoints`; and the constant term of the equation for the adjoint of tau.
TAU, NU, PRIOR_MEAN, RATIO, D_ETA, D_OMEGA, D_NU, D_TAU, SOURCE, ROWS = range(OWN, OWN + 10)
# The row of a part's state that holds c. D and U lie where the block has its covariance and A.
CENTRE = 0


class Panel(NamedTuple):
    """A block, its gradient, and the state of the approximation.

    Attributes
    ----------
    latents, parts
        How many there are.
    shape, at
        ``shape[at:]`` holds n and d of each part.
    block, bar
        The block and its gradient.
    mean, psi, d_mean
        The latents' prior mean and covariance in `block`, and the mean's place in `bar`.
    state, shared
        Laid out like the block's parts. They hold c, D and U, and V V' within each part.
    site : (ROWS, sites)
        The table of sites.
    v, y : (sites, L)
        V, and a product with V: see `panel._correct` and `panel_gradient._find_sources`.
    zhat, p, root
        The latents' approximate posterior mean and covariance P, and P's Cholesky factor.
    tensor : (L * L, L)
        T, of which only the rows a * L + b with b <= a are filled.
    spare
        The rest of the scratch space.
    """

    latents: int
    parts: int
    shape: Pointer
    at: int
    block: LaneArray
    bar: LaneArray
    mean: LaneArray
    psi: LaneArray
    d_mean: LaneArray
    state: LaneArray
    shared: LaneArray
    site: LaneArray
    v: LaneArray
    y: LaneArray
    zhat: LaneArray
    p: LaneArray
    root: LaneArray
    tensor: LaneArray
    spare: LaneArray


class Part(NamedTuple):
    """The share of a `Panel` that belongs to one part, of n propensities with d bounded.

    `a` is the part's loadings A, and `u` is its U. The other grids are those of `Panel`, from the
    part's first element or first site on.
    """

    n: int
    d: int
    block: LaneArray
    a: LaneArray
    bar: LaneArray
    state: LaneArray
    u: LaneArray
    shared: LaneArray
    site: LaneArray
    v: LaneArray
    y: LaneArray


def panel_work(parts: Ints, latents: int) -> int:
    """Return the scratch space that `panel` needs, given a row (n, d) for each part."""
    n, d = parts.T
    own = 2 * part_sizes(n, latents).sum() + (ROWS + 2 * latents) * d.sum()
    return int(own + latents**3 + 12 * (n.max() + latents + 1) ** 2)


@inlined
def lay_out(shape: Pointer, at: int, block: LaneArray, bar: LaneArray, work: LaneArray) -> Panel:
    """Read a block's shape, and divide the scratch space into the grids of a `Panel`."""
    latents, count, size, sites = int(shape[at]), int(shape[at + 1]), 0, 0
    for k in range(count):
        size += part_size(int(shape[at + 2 + 2 * k]), latents)
        sites += int(shape[at + 3 + 2 * k])
    mean, d_mean = view(block, size, latents), view(bar, size, latents)
    state, work = carve(work, size, 1)
    shared, work = carve(work, size, 1)
    site, work = carve(work, ROWS, sites)
    v, work = carve(work, sites, latents)
    y, work = carve(work, sites, latents)
    zhat, work = carve(work, 1, latents)
    p, work = carve(work, latents, latents)
    root, work = carve(work, latents, latents)
    tensor, work = carve(work, latents * latents, latents)
    given = (latents, count, shape, at + 2, block, bar, mean, row(mean, 1), d_mean)
    return Panel(*given, state, shared, site, v, y, zhat, p, root, tensor, work)


@inlined
def part_of(s: Panel, k: int, offset: int, first: int) -> Part:
    """View part k, which starts `offset` elements into the block and at the site `first`."""
    n, d = int(s.shape[s.at + 2 * k]), int(s.shape[s.at + 2 * k + 1])
    return Part(
        n,
        d,
        view(s.block, offset, n),
        view(s.block, offset + (COV + n) * n, s.latents),
        view(s.bar, offset, n),
        view(s.state, offset, n),
        view(s.state, offset + (COV + n) * n, s.latents),
        view(s.shared, offset, n),
        view(s.site, first, s.site.columns),
        row(s.v, first),
        row(s.y, first),
    )


@inlined
def local(p: Part, i: int, j: int) -> Lanes:
    """Return an entry of D, divided by the sds of the two marginals."""
    return p.state[COV + i, j] * p.site[INV_SD, i] * p.site[INV_SD, j]


@inlined
def correlations(p: Part, i: int, j: int) -> tuple[Lanes, Lanes]:
    """Return entry (i, j) of R - I and of V V', within a part."""
    return (splat(0.0) if i == j else p.shared[i, j] + local(p, i, j)), p.shared[i, j]
