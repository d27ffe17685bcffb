"""Where the solver of `panel` keeps its state."""

from typing import Any, NamedTuple

from hcm_pymc.kernels.gaussian.layout import part_cells
from hcm_pymc.kernels.lane_arrays import Grid, carve, row, view
from hcm_pymc.kernels.jit import inlined
from hcm_pymc.kernels.lanes import Lanes, splat
from hcm_pymc.kernels.mvncd.block import COV
from hcm_pymc.kernels.mvncd.sites import INV_SD, OWN

# Further rows of the table of sites: the natural parameters; the mean given what is seen; the
# product of the ratios of new to old variances; and the adjoints of `sites.cavity_adjoints`.
TAU, NU, PRIOR_MEAN, RATIO, D_ETA, D_OMEGA, D_NU, D_TAU, SOURCE, ROWS = range(OWN, OWN + 10)
# The row of a part's state that holds c. D and U lie where the block has its covariance and A.
CENTRE = 0


class Panel(NamedTuple):
    """A block, its gradient, and scratch space. `root` is the Cholesky factor of `p`."""

    latents: int
    parts: int
    shape: Any
    at: int
    block: Grid
    bar: Grid
    mean: Grid
    psi: Grid
    d_mean: Grid
    state: Grid
    shared: Grid
    site: Grid
    v: Grid
    y: Grid
    zhat: Grid
    p: Grid
    root: Grid
    tensor: Grid
    spare: Grid


class Part(NamedTuple):
    """The same for one part. `shared` is V V' among its bounded propensities."""

    n: int
    d: int
    block: Grid
    a: Grid
    bar: Grid
    state: Grid
    u: Grid
    shared: Grid
    site: Grid
    v: Grid
    y: Grid


def panel_work(parts: Any, latents: int) -> int:
    """Give the scratch space for parts of the shapes (n, d)."""
    n, d = parts.T
    own = 2 * part_cells.py_func(n, latents).sum() + (ROWS + 2 * latents) * d.sum()
    return int(own + latents**3 + 12 * (n.max() + latents + 1) ** 2)


@inlined
def lay_out(shape: Any, at: int, block: Grid, bar: Grid, work: Grid) -> Panel:
    """Divide the scratch space."""
    latents, count, cells, sites = int(shape[at]), int(shape[at + 1]), 0, 0
    for k in range(count):
        cells += part_cells(int(shape[at + 2 + 2 * k]), latents)
        sites += int(shape[at + 3 + 2 * k])
    mean, d_mean = view(block, cells, latents), view(bar, cells, latents)
    state, work = carve(work, cells, 1)
    shared, work = carve(work, cells, 1)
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
def part_of(s: Panel, k: int, cell: int, first: int) -> Part:
    """View part k, given its first cell and its first site."""
    n, d = int(s.shape[s.at + 2 * k]), int(s.shape[s.at + 2 * k + 1])
    return Part(
        n,
        d,
        view(s.block, cell, n),
        view(s.block, cell + (COV + n) * n, s.latents),
        view(s.bar, cell, n),
        view(s.state, cell, n),
        view(s.state, cell + (COV + n) * n, s.latents),
        view(s.shared, cell, n),
        view(s.site, first, s.site.columns),
        row(s.v, first),
        row(s.y, first),
    )


@inlined
def local(p: Part, i: int, j: int) -> Lanes:
    """Give an entry of D, in the marginals' sds."""
    return p.state[COV + i, j] * p.site[INV_SD, i] * p.site[INV_SD, j]


@inlined
def correlations(p: Part, i: int, j: int) -> tuple[Lanes, Lanes]:
    """Give an entry of R - I, and of V V'."""
    return (splat(0.0) if i == j else p.shared[i, j] + local(p, i, j)), p.shared[i, j]
