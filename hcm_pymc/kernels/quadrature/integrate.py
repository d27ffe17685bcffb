"""Sum each integrand over its nodes, and in the same pass its derivatives and posterior moments.

`evaluate` is the entry point. The sums are kept in a `Scratch`, weighted by the integrand at each
node. Dividing them by the integral at the end turns them into posterior means.
"""

import math

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.kernels.factors.calling import FIRST_INPUT, LOG_SCALE, MASS
from hcm_pymc.kernels.jit import borrowing, entry
from hcm_pymc.kernels.lane_arrays import fill, keep_alive, pointer, scratch, view
from hcm_pymc.kernels.lanes import WIDTH, Lanes, any_lane, maximum, pick, splat, total
from hcm_pymc.kernels.quadrature.layout import (
    Functions,
    Integrands,
    Nodes,
    Outputs,
    Scratch,
    divide_scratch,
    scratch_size,
    sums_size,
)
from hcm_pymc.kernels.quadrature.node import (
    evaluate_factor,
    log_density,
    set_grid_nodes,
    set_nonlinear_features,
    set_sobol_nodes,
)
from hcm_pymc.kernels.quadrature.tables import (
    differentiate_tables,
    pass_weights_to_tables,
    sum_tables,
    tabulate,
)
from hcm_pymc.kernels.special import exp, log
from hcm_pymc.kernels.work_queue import claim, wait_for

# The integrand is summed as exp(its log - a reference), at first with a reference of 0. If its
# largest log lies further than this from the reference, it is summed again around that.
_LOG_RANGE = 200.0
# A running product of masses beyond this, or below its inverse, is moved into the log scale.
_LARGE_MASS = 1e40


@borrowing
def _header_start(integrands: Integrands, u: int) -> int:
    """Return the position of integrand u's header among the entries."""
    rates = integrands.exponentials * integrands.powers.shape[1]
    return integrands.header_start + u * (integrands.attitudes * (1 + integrands.attitudes) + rates)


@borrowing
def _input_range(integrands: Integrands, u: int) -> tuple[int, int]:
    """Return the start and the end of the inputs of integrand u's own factors."""
    first, last = integrands.factor_start[u], integrands.factor_start[u + 1]
    return integrands.factors[first, FIRST_INPUT], integrands.factors[last, FIRST_INPUT]


@borrowing
def _add_slopes(integrands: Integrands, u: int, entries: Array, weight: Lanes, s: Scratch) -> None:
    """Add one batch, of the weights `weight`, to the sums `s.d_own`, `s.d_rates` and `s.d_t`.

    `s.d` must hold the derivatives of the log factors in their inputs.
    """
    first, last = _input_range(integrands, u)
    # `origin` is the integrand's first entry, from which `s.d_own` counts.
    size, origin = integrands.powers.shape[1], np.uint64(integrands.input_start[first])
    fill(view(s.d_features, 1 + size, 1), len(integrands.powers), 0.0)
    # Input r is the sum of entries[c] * features[f] over its entries c.
    for r in range(np.uint64(first), np.uint64(last)):
        slope, start = weight * s.d[r - np.uint64(first)], np.uint64(integrands.input_start[r])
        s.d_own[start - origin] += slope
        for c in range(start + np.uint64(1), np.uint64(integrands.input_start[r + np.uint64(1)])):
            f = integrands.feature[c]
            s.d_own[c - origin] += slope * s.features[f]
            if f > size:
                s.d_features[f] += slope * entries[c]
    rates = _header_start(integrands, u) + integrands.attitudes * (1 + integrands.attitudes)
    # Go on from the nonlinear features to the rates and to t. Feature f has rate g, if g >= 0.
    for f in range(len(integrands.powers)):
        slope = s.d_features[1 + size + f] * s.features[1 + size + f]
        g = f + integrands.exponentials - len(integrands.powers)
        for a in range(size):
            if g >= 0:
                s.d_rates[g, a] += slope * s.features[1 + a]
                s.d_t[a] += slope * entries[rates + g * size + a]
            if integrands.powers[f, a]:
                s.d_t[a] += slope * float(integrands.powers[f, a]) / s.features[1 + a]


@borrowing
def _sum_over_nodes(
    functions: Functions,
    integrands: Integrands,
    nodes: Nodes,
    u: int,
    entries: Array,
    reference: float,
    differentiate: bool,
    tracked: int,
    s: Scratch,
) -> tuple[float, float, float]:
    """Pass once over the nodes of integrand u, and fill the sums in `s`.

    The moments are summed for the first `tracked` dimensions. Returns the sum of
    integrand / exp(reference), the sum of its squares, and roughly the largest log of the
    integrand.
    """
    header, (first, last) = _header_start(integrands, u), _input_range(integrands, u)
    fill(
        s.axis_weights,
        sums_size(integrands, nodes) + integrands.input_start[last] - integrands.input_start[first],
        0.0,
    )
    linked = differentiate and integrands.link_start[u + 1] > integrands.link_start[u]
    integral, squares, top = splat(0.0), splat(0.0), splat(-np.inf)
    for b in range(nodes.batches[u]):
        # The integrand at this batch is built up as mass * exp(log_scale).
        if len(nodes.grid_index):
            mass, log_scale = splat(1.0), set_grid_nodes(nodes, b, s)
        else:
            mass, log_scale = set_sobol_nodes(nodes, u, b, s)
        set_nonlinear_features(integrands, entries, header, s.features)
        log_scale += log_density(integrands, entries, header, s)
        for p in range(integrands.factor_start[u], integrands.factor_start[u + 1]):
            evaluate_factor(
                functions,
                integrands,
                p,
                entries,
                s,
                view(s.d, integrands.factors[p, FIRST_INPUT] - first, 1),
            )
            mass, log_scale = mass * s.out[MASS], log_scale + s.out[LOG_SCALE]
            if any_lane((mass < 1 / _LARGE_MASS) | (mass > _LARGE_MASS)):
                mass, log_scale = splat(1.0), log_scale + log(mass)
        weight = mass * exp(log_scale - reference)
        integral, squares, top = (
            integral + weight,
            squares + weight * weight,
            maximum(top, log_scale),
        )
        for a in range(tracked):
            share = weight * s.errors[a]
            s.moments[0, a] += share
            for j in range(a + 1):
                s.moments[1 + a, j] += share * s.errors[j]
        if differentiate:
            _add_slopes(integrands, u, entries, weight, s)
        if linked:
            s.axis_weights[nodes.grid_index[b, 0]] += weight
            for a in range(1, nodes.grid_index.shape[1]):
                s.lane_weights[a - 1, nodes.grid_index[b, a]] += weight
    highest = -np.inf
    for lane in range(WIDTH):
        highest = max(highest, pick(top, lane))
    return total(integral), total(squares), highest


@borrowing
def _write_slopes(
    integrands: Integrands, u: int, entries: Array, scale: float, d_entries: Array, s: Scratch
) -> None:
    """Write the derivatives in the entries of integrand u's own factors and of its header.

    `scale` is the integrand's weight divided by its integral.
    """
    header, (first, last), attitudes = (
        _header_start(integrands, u),
        _input_range(integrands, u),
        integrands.attitudes,
    )
    for c in range(integrands.input_start[first], integrands.input_start[last]):
        d_entries[c] = scale * total(s.d_own[c - integrands.input_start[first]])
    # The derivative of -e' P e / 2 is P e in the mean, and -e e' / 2 in P.
    for a in range(attitudes):
        d_mean = splat(0.0)
        for j in range(attitudes):
            at = header + attitudes * (1 + a) + j
            d_mean += entries[at] * s.moments[0, j]
            d_entries[at] = -0.5 * scale * total(s.moments[1 + max(a, j), min(a, j)])
        d_entries[header + a] = scale * total(d_mean)
    for k in range(integrands.exponentials * integrands.powers.shape[1]):
        d_entries[header + attitudes * (1 + attitudes) + k] = scale * total(s.d_rates[k])


@borrowing
def _write_d_centre(
    integrands: Integrands, u: int, entries: Array, scale: float, outputs: Outputs, s: Scratch
) -> None:
    """Write the derivative in the centre of integrand u's points. Call `_write_slopes` first.

    Moving the centre moves every node, so this is the posterior mean of the log integrand's slope
    in t. That slope comes through the nonlinear features, the latents' density and the linear
    features.
    """
    (first, last), size = _input_range(integrands, u), integrands.powers.shape[1]
    for a in range(size):
        d_mean = (
            outputs.d_entries[_header_start(integrands, u) + a]
            if a < integrands.attitudes
            else scale * total(s.moments[0, a])
        )
        outputs.d_centre[u, a] = scale * total(s.d_t[a]) - d_mean
    # The derivative in an input's first entry, the constant, is that in the input itself.
    for r in range(first, last):
        start = integrands.input_start[r]
        for c in range(start + 1, integrands.input_start[r + 1]):
            if integrands.feature[c] <= size:
                outputs.d_centre[u, integrands.feature[c] - 1] += (
                    outputs.d_entries[start] * entries[c]
                )


@borrowing
def _write_moments(
    integrands: Integrands, u: int, entries: Array, integral: float, moments: Array, s: Scratch
) -> None:
    """Write the posterior mean and covariance of t for integrand u."""
    for a in range(integrands.powers.shape[1]):
        mean = total(s.moments[0, a]) / integral
        moments[u, 0, 1 + a] = mean + (
            entries[_header_start(integrands, u) + a] if a < integrands.attitudes else 0.0
        )
        for j in range(a + 1):
            product = total(s.moments[1 + a, j]) - mean * total(s.moments[0, j])
            moments[u, 1 + a, 1 + j] = moments[u, 1 + j, 1 + a] = product / integral


@borrowing
def _integrate_chunk(
    functions: Functions,
    integrands: Integrands,
    nodes: Nodes,
    chunk: int,
    entries: Array,
    outputs: Outputs,
    s: Scratch,
) -> None:
    """Fill the outputs for the integrands of one chunk."""
    logp, weights, d_entries, d_link_start, d_centre, moments = outputs
    differentiate = len(d_entries) > 0
    # The gradient needs the attitudes' moments only. `moments` and `d_centre` need all.
    tracked = (
        integrands.powers.shape[1]
        if len(moments) + len(d_centre)
        else integrands.attitudes * differentiate
    )
    tabulate(functions, integrands, nodes, chunk, entries, s)
    for u in range(integrands.chunk_start[chunk], integrands.chunk_start[chunk + 1]):
        if not nodes.batches[u]:
            continue
        sum_tables(integrands, nodes, chunk, u, s)
        reference = integral = squares = 0.0
        for _ in range(2):
            integral, squares, top = _sum_over_nodes(
                functions, integrands, nodes, u, entries, reference, differentiate, tracked, s
            )
            if not _LOG_RANGE < abs(top - reference) < np.inf:
                break
            reference = top
        logp[u] = math.log(integral) + reference
        if differentiate:
            scale = weights[u] / integral
            _write_slopes(integrands, u, entries, scale, d_entries, s)
            if len(d_centre):
                _write_d_centre(integrands, u, entries, scale, outputs, s)
            if integrands.link_start[u + 1] > integrands.link_start[u]:
                pass_weights_to_tables(
                    integrands, nodes, chunk, u, scale, d_link_start, d_entries, s
                )
        if len(moments):
            moments[u, 0, 0] = integral * integral / squares
            _write_moments(integrands, u, entries, integral, moments, s)
    if differentiate and not len(d_link_start):
        differentiate_tables(integrands, nodes, chunk, d_entries, s)


@entry
def evaluate(
    mvncd: tuple[int, int, int],
    options: Array,
    addresses: Ints,
    shapes: Array,
    integrands: Integrands,
    nodes: Nodes,
    entries: Array,
    outputs: Outputs,
    progress: Ints,
) -> None:
    """Integrate all integrands, and fill those arrays of `outputs` that are not empty.

    Parameters
    ----------
    mvncd, options
        The addresses and options of the MVNCD method.
    addresses, shapes
        The address of each kind of factor function, and the shapes of all factors.
    integrands, nodes, outputs
        See `layout`.
    entries
        The values of the factors' entries, and then of the integrands' headers.
    progress
        The counters by which threads share the work; see `kernels.work_queue`.
    """
    functions = ((*mvncd, pointer(options)), addresses, pointer(shapes))
    memory = scratch(scratch_size(integrands, nodes))
    s, chunks = divide_scratch(memory, integrands, nodes), len(integrands.chunk_start) - 1
    chunk = claim(progress, 0)
    while chunk < chunks:
        _integrate_chunk(functions, integrands, nodes, chunk, entries, outputs, s)
        chunk = claim(progress, 1)
    keep_alive(memory)
    wait_for(progress, chunks)
