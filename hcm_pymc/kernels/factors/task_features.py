"""A product of other factors whose inputs depend on features of the task, as one factor.

`core.likelihoods.task_features` defines those features, and `core.likelihoods.task_factors` writes
the shapes. In short, each feature is

    link(location + spread * error(normal) + within * e),

and each input of an inner factor is a weighted sum of products of features. The errors e belong to
the task, so the inner factors of one task are integrated over them together, on a rule of nodes.

The inputs are the location, the normal, the spread and `within` of each feature, and then, for each
product in turn, its weight in each input of the inner factors. The shape is the position of a
header that many factors share, and the number of inner factors. Three numbers follow for each of
those: its kind, the position of its shape, and its number of inputs.
"""

from hcm_pymc.kernels.factors.calling import LOG_SCALE, MASS
from hcm_pymc.kernels.jit import helper, inlined
from hcm_pymc.kernels.lane_arrays import LaneArray, Pointer, call_address, carve, fill, view
from hcm_pymc.kernels.lanes import Lanes, any_lane, maximum, minimum, splat, sqrt, where
from hcm_pymc.kernels.mvncd.block import Call
from hcm_pymc.kernels.special import exp, log, mills, normal_pdf

# The first two entries of `shape` are the positions of the functions' addresses, and of a list of
# the positions of the rules. A rule is its number of nodes, and for each its weight and errors e.
ADDRESSES, RULES = range(2)
# The fields of the header: the scratch space of an inner factor, the numbers of features, products
# and errors e, and the number of the rule. After these HEADER fields come three for each feature
# (its error, its link, and which of e it has, or -1), and then the `indptr` and `indices` that list
# the features of each product.
INNER_WORK, FEATURES, PRODUCTS, ERRORS, RULE, HEADER = range(6)
NORMAL, UNIFORM, TRIANGULAR = range(3)
IDENTITY, EXP, POSITIVE_PART = range(3)
# The inputs of a feature, and its rows of scratch space.
LOCATION, BEHIND, SPREAD, WITHIN, INPUTS = range(5)
_CENTRE, _D_BEHIND, _ERROR, _VALUE, _SLOPE, _D_SPREAD, _D_VALUE, WORK_OF_FEATURE = range(8)

# The corner of the positive part is rounded over this many sds of the errors. On fixed nodes the
# likelihood would otherwise have corners too, and no Hessian.
_ROUNDING = 0.02
# The largest exponent, which keeps products of features finite, and the log of a probability of 0.
_LARGEST, _NEVER = 150.0, -1e30


@inlined
def _bounded_error(kind: int, t: Lanes) -> tuple[Lanes, Lanes]:
    """Return the uniform or triangular value that has the quantile of a normal t, and its slope."""
    size = minimum(abs(t), 30.0)
    density = normal_pdf(size)
    # `gap` is the distance from the nearer end of (-1, 1).
    gap, slope = 2.0 * density * mills(size), 2.0 * density
    if kind == TRIANGULAR:
        gap = sqrt(gap)
        slope = density / gap
    return where(t < 0.0, gap - 1.0, 1.0 - gap), slope


@inlined
def _positive_part(x: Lanes, sd: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return max(x, 0) with a rounded corner, and its derivatives in x and in the sd.

    It is the convolution with a Gaussian kernel of the fourth order, which changes the integral of
    a smooth function of it by a term in the cube of the width.
    """
    width = _ROUNDING * sd
    u = minimum(maximum(x / width, -30.0), 30.0)
    density = normal_pdf(u)
    tail = density * mills(abs(u))
    below, half = where(u < 0.0, tail, 1.0 - tail), 0.5 * density
    return x * below + width * half, below + u * half, _ROUNDING * half * (1.0 - u * u)


@helper
def with_task_features(
    call: Call, shape: Pointer, at: int, n: int, x: LaneArray, d: LaneArray, out: LaneArray
) -> None:
    """Evaluate the integral over the errors of the task, which is one node if there are none."""
    header, count, addresses = int(shape[at]), int(shape[at + 1]), int(shape[ADDRESSES])
    features, products = int(shape[header + FEATURES]), int(shape[header + PRODUCTS])
    errors, rule = int(shape[header + ERRORS]), int(shape[int(shape[RULES] + shape[header + RULE])])
    forms, indptr = header + HEADER, header + HEADER + 3 * features
    indices, first_weight = indptr + products + 1, INPUTS * features
    size = (n - first_weight) // products
    own, work = carve(view(out, int(shape[header + INNER_WORK]), 1), features, WORK_OF_FEATURE)
    product, work = carve(work, products, 1)
    inner_x, inner_d = carve(work, size, 1)

    for f in range(features):
        own[f, _ERROR], own[f, _D_BEHIND], own[f, _D_SPREAD] = 0.0, 0.0, 0.0
        own[f, _CENTRE] = x[INPUTS * f + LOCATION]
        if shape[forms + 3 * f] != NORMAL:
            error, slope = _bounded_error(int(shape[forms + 3 * f]), x[INPUTS * f + BEHIND])
            own[f, _ERROR], own[f, _D_BEHIND] = error, slope * x[INPUTS * f + SPREAD]
            own[f, _CENTRE] += error * x[INPUTS * f + SPREAD]

    # The integral so far is total * exp(top), and `d` has its derivatives in the same unit.
    top, total = splat(_NEVER), splat(0.0)
    fill(d, n, 0.0)
    for node in range(rule + 1, rule + 1 + int(shape[rule]) * (1 + errors), 1 + errors):
        for f in range(features):
            value, link, e = own[f, _CENTRE], shape[forms + 3 * f + 1], shape[forms + 3 * f + 2]
            if e >= 0:
                value += x[INPUTS * f + WITHIN] * shape[node + 1 + int(e)]
            slope = splat(1.0)
            if link == EXP:
                value = slope = exp(minimum(value, _LARGEST))
            elif link == POSITIVE_PART:
                value, slope, d_sd = _positive_part(value, x[INPUTS * f + SPREAD])
                own[f, _D_SPREAD] = d_sd
            own[f, _VALUE], own[f, _SLOPE], own[f, _D_VALUE] = value, slope, 0.0
        fill(inner_x, size, 0.0)
        for p in range(products):
            value = splat(1.0)
            for k in range(indices + int(shape[indptr + p]), indices + int(shape[indptr + p + 1])):
                value *= own[int(shape[k]), _VALUE]
            product[p] = value
            for i in range(size):
                inner_x[i] += value * x[first_weight + p * size + i]

        # shape[k : k + 3] describes an inner factor, and `first` is its first input.
        mass, log_scale, first = splat(1.0), splat(0.0), 0
        for k in range(at + 2, at + 2 + 3 * count, 3):
            if first:
                log_scale += log(mass)
            inputs, slopes = view(inner_x, first, 1), view(inner_d, first, 1)
            arguments = (call, shape, int(shape[k + 1]), int(shape[k + 2]), inputs, slopes, out)
            call_address(int(shape[addresses + int(shape[k])]), arguments)
            mass, log_scale = out[MASS], log_scale + out[LOG_SCALE]
            first += int(shape[k + 2])

        log_scale, weight = maximum(log_scale, _NEVER), mass * shape[node]
        if node == rule + 1:
            top = log_scale
        elif any_lane(~(log_scale == top)):
            higher = maximum(top, log_scale)
            shrunk, weight = exp(top - higher), weight * exp(log_scale - higher)
            top, total = higher, total * shrunk
            for i in range(n):
                d[i] *= shrunk
        total += weight

        for p in range(products):
            d_product = splat(0.0)
            for i in range(size):
                slope = weight * inner_d[i]
                d[first_weight + p * size + i] += slope * product[p]
                d_product += slope * x[first_weight + p * size + i]
            start, end = indices + int(shape[indptr + p]), indices + int(shape[indptr + p + 1])
            for k in range(start, end):
                value = d_product
                for other in range(start, end):
                    if other != k:
                        value *= own[int(shape[other]), _VALUE]
                own[int(shape[k]), _D_VALUE] += value
        for f in range(features):
            slope, e = own[f, _D_VALUE] * own[f, _SLOPE], shape[forms + 3 * f + 2]
            d[INPUTS * f + LOCATION] += slope
            d[INPUTS * f + SPREAD] += own[f, _D_VALUE] * own[f, _D_SPREAD]
            if e >= 0:
                d[INPUTS * f + WITHIN] += slope * shape[node + 1 + int(e)]

    inverse = 1.0 / total
    for i in range(n):
        d[i] *= inverse
    for f in range(features):
        d[INPUTS * f + BEHIND] = d[INPUTS * f + LOCATION] * own[f, _D_BEHIND]
        d[INPUTS * f + SPREAD] += d[INPUTS * f + LOCATION] * own[f, _ERROR]
    out[MASS], out[LOG_SCALE] = total, top
    if any_lane(total < 1e-40):
        out[MASS], out[LOG_SCALE] = splat(1.0), top + log(total)
