"""Integrate the random effects out of the joint density f, at given values of the other parameters.

The effects are approximated by a normal with mean m and covariance R R', and the integral by

    log integral = max over m and R of  E f(m + R z) + log det R + (effects / 2) log(2 pi e),

with z standard normal. If E f is taken from the Hessian at m, and m is the mode, this is Laplace's
approximation. Here it is taken by quadrature over z, which is the
Gaussian variational approximation (Ormerod and Wand 2012). Both are exact if f is quadratic. With
a few discrete answers a group, Laplace's makes their sd much too small, and this one does not.
An effect that is alone in its block is also given a skewed shape; see `lone_effects`.

Since m and R are at a maximum, the gradient in the other parameters is the same weighted sum of
the gradients of f. All blocks of a `Layout` move at once, so their number does not add to the cost.
"""

import functools
import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from hcm_pymc.arrays import Array
from hcm_pymc.inference.random_effects.joint import JointPosterior
from hcm_pymc.inference.random_effects.layout import Layout
from hcm_pymc.inference.random_effects.lone_effects import Cubics

# The nodes on each axis of a block's product rule, by its width. A wider block gets two nodes for
# each effect, as the shared effects do.
_NODES = {1: 8, 2: 4, 3: 3}
_FIRST_SD = 0.03
_MOST_GROWTH = 10.0  # of an sd in one step
_MOST_RISE = 1.0  # of the mean log-density over that at the mean, which it is normally below
_MOST_PASSES, _MOST_HALVINGS = 40, 6


@dataclass(frozen=True)
class Conditional:
    """A normal approximation to the effects, given the other parameters.

    Attributes
    ----------
    point : (size,)
        The other parameters, and the means of the effects.
    block_roots : (blocks, width, width)
        The Cholesky factor of each block's covariance, given the shared effects.
    shared_roots : (size, shared)
        The other columns of R. Their rows for the shared effects make a lower triangle.
    shapes : (blocks, 2)
        Those of `lone_effects` if the width is 1, and otherwise 0.
    """

    layout: Layout
    point: Array
    block_roots: Array
    shared_roots: Array
    shapes: Array

    @classmethod
    def first_guess(cls, posterior: JointPosterior, point: Array) -> "Conditional":
        """Start at a point, with the roots of the latest search or else with small sds."""
        layout = posterior.layout
        if posterior.latest_roots:
            return cls(layout, point, *posterior.latest_roots)
        (count, width), shared = layout.blocks.shape, len(layout.shared)
        shared_roots = np.zeros((layout.size, shared))
        shared_roots[layout.shared, np.arange(shared)] = _FIRST_SD
        block_roots = np.tile(_FIRST_SD * np.eye(width), (count, 1, 1))
        return cls(layout, point, block_roots, shared_roots, np.zeros((count, 2)))

    def move(self, z: Array) -> Array:
        """Give R z for (size, columns) z, whose rows for the other parameters are not used."""
        in_blocks = self.block_roots @ self.layout.in_blocks(z)
        return self.layout.from_blocks(in_blocks) + self.shared_roots @ z[self.layout.shared]

    def draws(self, z: Array) -> Array:
        """Map (size, draws) standard normals to (draws, size) points."""
        if self.shapes.any():
            z, lone = z.copy(), self.layout.blocks[:, 0]
            z[lone] = Cubics(self.shapes, z[lone]).values
        return np.asarray(self.point + self.move(z).T)

    def standardized(self, gradients: Array) -> Array:
        """Give R' g for (size, columns) gradients g. The other parameters get 0."""
        layout = self.layout
        result = layout.from_blocks(self.block_roots.mT @ layout.in_blocks(gradients))
        result[layout.shared] = self.shared_roots.T @ gradients
        return result

    def halfway_to(self, other: "Conditional") -> "Conditional":
        """Give the mean of this and another."""
        block_roots = (self.block_roots + other.block_roots) / 2
        # The coefficients of a cubic are its shapes times its root.
        first, second = (x.shapes * x.block_roots[:, 0, :1] for x in (self, other))
        return Conditional(
            self.layout,
            (self.point + other.point) / 2,
            block_roots,
            (self.shared_roots + other.shared_roots) / 2,
            (first + second) / (2 * block_roots[:, 0, :1]),
        )


class Integral(NamedTuple):
    """The log of the integral, and what else one pass over the nodes gives.

    Attributes
    ----------
    value : float
    gradient : (size,)
        The gradient of the value. In the effects, it is that in their means.
    conditional : Conditional
        A better approximation than the one that gave the value, by one Newton step.
    gain : float
        By how much that step should raise the value.
    shortfall : float
        An estimate of how far the value lies below the true one, because the blocks are not normal.
    """

    value: float
    gradient: Array
    conditional: Conditional
    gain: float = 0.0
    shortfall: float = 0.0


def integrate(posterior: JointPosterior, start: Conditional, tolerance: float) -> Integral:
    """Improve an approximation until a step would gain less than `tolerance`."""
    best, trial, halvings = None, start, 0
    for _ in range(_MOST_PASSES):
        found = _one_pass(posterior, trial)
        if best is None and found.value == -np.inf:
            if posterior(trial.point)[0] == -np.inf:
                break
            roots = {x: getattr(trial, x) / _MOST_GROWTH for x in ("block_roots", "shared_roots")}
            trial = replace(trial, **roots)
        elif best is None or found.value > best[1].value - 1e-8:
            # Steps that no longer shrink are down to the noise of the likelihood.
            is_noise = best is not None and best[1].gain <= found.gain < 1e-8
            best, trial, halvings = (trial, found), found.conditional, 0
            if found.gain < tolerance or is_noise:
                return found._replace(value=found.value + found.gain)
        elif (halvings := halvings + 1) > _MOST_HALVINGS:
            break
        else:
            trial = best[0].halfway_to(trial)
    return found if best is None else best[1]._replace(conditional=best[0])


@functools.cache
def _mirrored_rule(size: int) -> tuple[Array, float]:
    """Give orthogonal nodes as columns, and the weight of each and of its mirror image.

    Up to three dimensions they lie on the axes, at the nodes of Gauss-Hermite. With more, the
    origin would get a negative weight, which a search can exploit. So they lie as far out as a
    typical draw, in directions that mix all the axes.
    """
    if size <= 3:
        return math.sqrt(3) * np.eye(size), 1 / 6
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((size, size)))[0]
    return np.asarray(math.sqrt(size) * rotation, dtype=np.float64), 1 / (2 * size)


@functools.cache
def _rule(width: int) -> tuple[Array, Array]:
    """Give the (nodes, width) nodes and the weights for a standard normal, without the origin."""
    if width not in _NODES:
        axes, weight = _mirrored_rule(width)
        return np.vstack([axes.T, -axes.T]), np.full(2 * width, weight)
    nodes, weights = hermegauss(_NODES[width])
    index = np.array(list(itertools.product(range(len(nodes)), repeat=width)))
    kept = np.abs(nodes[index]).max(axis=1) > 1e-9
    return nodes[index][kept], (weights / weights.sum())[index].prod(axis=1)[kept]


def _one_pass(posterior: JointPosterior, given: Conditional) -> Integral:
    """Evaluate the integral for one approximation, and find the Newton step to a better one."""
    layout, point = given.layout, given.point
    (count, width), shared = layout.blocks.shape, len(layout.shared)
    nodes, weights = _rule(width) if count else (np.zeros((0, width)), np.zeros(0))
    # Blocks go opposite ways at random, so that any weak links between them cancel.
    z = np.random.default_rng(0).choice([-1.0, 1.0], (count, 1, 1)) * nodes.T
    cubics = Cubics(given.shapes, z[:, 0]) if count and width == 1 else None
    z = cubics.values[:, None] if cubics else z  # (blocks, width, nodes)
    axes, weight = _mirrored_rule(shared)
    reach = given.shared_roots @ axes
    moves = np.hstack([layout.from_blocks(given.block_roots @ z), reach, -reach])
    value, gradient = posterior(point)
    evaluated = [posterior(point + move) for move in moves.T] if value > -np.inf else []
    if not evaluated or min(x[0] for x in evaluated) == -np.inf:
        return Integral(-np.inf, np.zeros(layout.size), given)

    changes = np.array([x[1] for x in evaluated]).T - gradient[:, None]  # (size, moves)
    all_weights = np.append(weights, np.full(2 * shared, weight))
    value += (rise := all_weights @ (np.array([x[0] for x in evaluated]) - value))
    # Blocks and shared effects together give the mean a negative weight. A search could exploit
    # that where the density has a dip, as a stale rule of quadrature can give it.
    if rise > _MOST_RISE:
        return Integral(-np.inf, np.zeros(layout.size), given)
    gradient = gradient + changes @ all_weights
    sds = np.diagonal(given.block_roots, axis1=1, axis2=2)[layout.blocks < layout.size]
    sds = np.append(sds, np.diag(given.shared_roots[layout.shared]))
    value += np.log(sds).sum() + len(sds) / 2 * math.log(2 * math.pi * math.e)
    value += np.sum(np.log(cubics.slopes) @ weights) if cubics else 0.0

    # The parts of R' H R, with H minus the mean Hessian, are `within` the blocks, `among` the
    # shared effects and `between` the two. At the maximum that matrix is the identity.
    slopes = given.standardized(changes)
    in_blocks = layout.in_blocks(slopes[:, : len(weights)])
    within = _symmetric(-(in_blocks * weights) @ z.mT + layout.padding)
    forward, backward = np.split(slopes[:, len(weights) :], 2, axis=1)
    along_shared = weight * (backward - forward) @ axes.T
    block_step = _inverse_root(within)
    between = block_step.mT @ layout.in_blocks(along_shared)
    among, flat = _symmetric(along_shared[layout.shared]), between.reshape(count * width, shared)
    shared_step = _inverse_root(among - flat.T @ flat)
    step = layout.from_blocks(-block_step @ between @ shared_step)
    step[layout.shared] = shared_step
    shared_roots = given.move(step)
    newton = gradient @ shared_roots
    gain = newton @ newton / 2 + np.sum((among - np.eye(shared)) ** 2) / 4 + np.sum(flat**2) / 2

    mean_slopes = layout.in_blocks(given.standardized(gradient[:, None]))
    in_blocks += mean_slopes - (in_blocks @ weights)[..., None]
    if cubics:
        means, roots, shapes, own_gain, shortfall = cubics.step(in_blocks[:, 0], weights)
        means, block_step = means[:, None, None], roots[:, None, None]
    else:
        means, shapes = block_step @ block_step.mT @ mean_slopes, given.shapes
        own_gain = np.sum(means * mean_slopes) / 2 + np.sum((within - np.eye(width)) ** 2) / 4
        # The Kullback-Leibler divergence is about half the variance of what the log-density has
        # beyond a quadratic. That is mostly a cubic, whose slope has 3 times its variance.
        shortfall = float(np.sum((in_blocks - mean_slopes + within @ z) ** 2 @ weights) / 6)
    point = point + shared_roots @ newton + layout.from_blocks(given.block_roots @ means)[:, 0]
    better = Conditional(layout, point, given.block_roots @ block_step, shared_roots, shapes)
    return Integral(float(value), gradient, better, float(gain + own_gain), shortfall)


def _symmetric(matrices: Array) -> Array:
    """Mirror the lower triangles, which are the derivatives in the entries of a Cholesky factor."""
    return np.asarray(np.tril(matrices) + np.tril(matrices, -1).mT)


def _inverse_root(precisions: Array) -> Array:
    """Give the Cholesky factor of each inverse, after making each matrix safely positive."""
    values, vectors = np.linalg.eigh(precisions)
    values = np.clip(np.abs(values), _MOST_GROWTH**-2, 1e10)
    return np.asarray(np.linalg.cholesky(vectors / values[..., None, :] @ vectors.mT))
