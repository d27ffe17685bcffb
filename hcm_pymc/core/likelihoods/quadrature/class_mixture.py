"""Bundle the pieces of each site into one mixture, so that quadrature sums classes at each node."""

from dataclasses import replace

import numpy as np

from hcm_pymc.core.likelihoods.factor_table import Cells, starts
from hcm_pymc.core.likelihoods.class_sum import Mixing
from hcm_pymc.kernels.factors import mixture

_SECONDS_A_LOG = 2e-9


def bundled(cells: Cells, mixing: Mixing) -> Cells:
    """Give cells in which no piece has a slot. They see later edits of ``mixing.log_fixed``."""
    (parts, slots), count = mixing.uses.shape, len(mixing.person)
    site = np.where(cells.slot < 0, -1, cells.slot % count)
    cells, site = cells.take(np.argsort(site, kind="stable")), np.sort(site)
    alone = int(np.sum(site < 0))
    if alone == len(cells):
        return cells
    sites, first, sizes = np.unique(site[alone:], return_index=True, return_counts=True)
    head, used = len(cells.shapes), [*mixing.uses.indptr, *mixing.uses.indices]
    inner = [cells.kind, cells.shape_at, np.diff(cells.piece_start), cells.slot // count]
    leads = np.column_stack([np.full(len(sites), head), sites, sizes])
    lists = np.insert(
        np.column_stack(inner)[alone:].ravel(), np.repeat(4 * first, 3), leads.ravel()
    )
    kernels, lists_at = (*cells.kernels, mixture.mixture), head + mixture.HEADER + len(used)
    end = lists_at + len(lists)
    header = [parts, slots, mixing.criteria, count, cells.work, end, end + len(kernels)]
    kept = np.append(np.arange(alone), alone + first)
    return replace(
        cells,
        kernels=kernels,
        shapes=np.concatenate([cells.shapes, header, used, lists]),
        work=cells.work + 2 * slots + parts,
        kind=np.append(cells.kind[:alone], np.full(len(sites), len(kernels) - 1)),
        shape_at=np.append(cells.shape_at[:alone], lists_at + starts(3 + 4 * sizes)[:-1]),
        person=cells.person[kept],
        slot=np.full(len(kept), -1),
        dimension=np.maximum.reduceat(cells.dimension, kept),
        seconds=np.add.reduceat(cells.seconds + _SECONDS_A_LOG * (site >= 0), kept),
        piece_start=cells.piece_start[np.append(kept, len(cells))],
        log_fixed=mixing.log_fixed,
    )
