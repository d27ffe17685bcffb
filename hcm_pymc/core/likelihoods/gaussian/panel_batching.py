"""Arrange groups of many parts, such as long panels, in the blocks of the panel solver.

`batching` defines groups, blocks and plans. A *part* is a set of a group's rows whose errors
correlate, such as the utility differences of one choice task.

Few persons in a panel have exactly the same parts, so blocks of equal layouts would be mostly
empty. Instead, groups of similar size share a block. Each sorts its parts from the largest to the
smallest, and part k of the block is as wide as the largest k-th part in any lane. Where a lane has
less, the remaining places are *padding*, which `packing` fills with propensities that change
nothing.

For example, one person has parts of 2, 2 and 1 bounded rows, and another has parts of 3 and 1.
Their block has parts of 3, 2 and 1 columns. The first lane has one place of padding, the second has
two, and the 14 empty lanes are all padding.
"""

from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Ints
from hcm_pymc.core.likelihoods.gaussian.batching import Groups, Padding, Places, Plan
from hcm_pymc.core.likelihoods.indexing import rank_within, starts
from hcm_pymc.kernels.gaussian.layout import part_sizes
from hcm_pymc.kernels.gaussian.panel import panel
from hcm_pymc.kernels.gaussian.panel_state import panel_work
from hcm_pymc.kernels.lanes import WIDTH


class _GroupParts(NamedTuple):
    """The parts of all groups, numbered from 0."""

    of_row: Ints  # (rows,) the part of each row
    group: Ints  # (parts,) the group of each part
    bounded: Ints  # (parts,) its number of bounded rows
    observed: Ints  # (parts,) its number of observed rows


class _BlockParts(NamedTuple):
    """The parts of all blocks, numbered block by block."""

    start: Ints  # (blocks + 1,) the first part of each block
    block: Ints  # (parts,) the block of each part
    n: Ints  # (parts,) its number of columns
    d: Ints  # (parts,) how many of those, the first, are for bounded rows
    offset: Ints  # (parts,) the element of its block at which it starts
    end: Ints  # (blocks,) the element at which each block's last part ends


def panel_plan(groups: Groups) -> Plan:
    """Plan for the solver that takes a group part by part."""
    latents, parts = int(groups.latents.max()), _group_parts(groups)
    # The groups take consecutive lanes, the largest first, so that neighbours are similar.
    lane = rank_within(np.zeros_like(groups.n), -groups.d, -groups.n, -np.bincount(parts.group))
    block_parts, block_part_of_part = _merge_parts(parts, lane, latents)

    # The block's part that each row goes to.
    target = block_part_of_part[parts.of_row]
    # A part's bounded rows are counted from column 0, and its observed rows from column d.
    among_its_kind = rank_within(2 * parts.of_row + groups.observed)
    column = among_its_kind + groups.observed * block_parts.d[target]
    places = Places(lane[groups.of_row], block_parts.offset[target], block_parts.n[target], column)

    # For each block, a row (n, d) for each of its parts.
    sizes = np.split(np.column_stack([block_parts.n, block_parts.d]), block_parts.start[1:-1])
    return Plan(
        solver=panel,
        rows=groups.rows,
        places=places,
        lane_person=groups.lane_person(lane),
        shapes=[[latents, len(x), *x.ravel()] for x in sizes],
        latents=np.full(len(sizes), latents),
        latent_offset=block_parts.end,
        work=max(panel_work(x, latents) for x in sizes),
        problems=np.array([groups.person, groups.d]),
        padding=_padding(block_parts, places, target),
    )


def _group_parts(groups: Groups) -> _GroupParts:
    """List the groups' parts, and count their rows."""
    labels = groups.propensities.part[groups.rows]
    _, first_row, of_row = np.unique(labels, return_index=True, return_inverse=True)
    return _GroupParts(
        of_row,
        groups.of_row[first_row],
        np.bincount(of_row, ~groups.observed).astype(int),
        np.bincount(of_row, groups.observed).astype(int),
    )


def _merge_parts(parts: _GroupParts, lane: Ints, latents: int) -> tuple[_BlockParts, Ints]:
    """Lay out the parts of each block, large enough for the groups in all its lanes.

    Returns them, and for each part of a group the block's part that holds it.
    """
    # For each part of a group: its block, and its rank in the group from the largest down.
    block = lane[parts.group] // WIDTH
    rank = rank_within(parts.group, -parts.bounded, -parts.observed)
    # A block has as many parts as its longest group, and its part k holds all those of rank k.
    part_counts = _largest_by(block, rank + 1)
    start = starts(part_counts)
    target = start[block] + rank

    d = _largest_by(target, parts.bounded)
    n = d + _largest_by(target, parts.observed)
    block_of_part = np.repeat(np.arange(len(part_counts)), part_counts)
    # Where each part and each block would start if all blocks lay end to end.
    part_position = starts(part_sizes(n, latents))
    block_position = part_position[start]
    offset = part_position[:-1] - block_position[block_of_part]
    return _BlockParts(start, block_of_part, n, d, offset, np.diff(block_position)), target


def _padding(parts: _BlockParts, places: Places, target: Ints) -> Padding:
    """Find the places that no row takes, given each row's place and the block's part it is in."""
    # Number the columns through all parts of all blocks, and mark each (column, lane) in use.
    first_column = starts(parts.n)
    is_taken = np.zeros((first_column[-1], WIDTH), dtype=bool)
    is_taken[first_column[target] + places.column, places.lane % WIDTH] = True

    # For each free place: its column in that numbering, its lane within the block, and its part.
    column, lane = np.nonzero(~is_taken)
    part = np.repeat(np.arange(len(parts.n)), parts.n)[column]
    free = Places(
        lane=parts.block[part] * WIDTH + lane,
        offset=parts.offset[part],
        width=parts.n[part],
        column=column - first_column[part],
    )
    is_bounded = free.column < parts.d[part]
    return Padding(free.take(is_bounded), free.take(~is_bounded))


def _largest_by(label: Ints, values: Ints) -> Ints:
    """Return the largest of the values with the label 0, with the label 1, and so on."""
    largest = np.zeros(label.max() + 1, dtype=int)
    np.maximum.at(largest, label, values)
    return largest
