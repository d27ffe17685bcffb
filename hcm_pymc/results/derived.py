"""The estimate, sd and interval of the analyst's own functions of the parameters.

At a mode the variance of a function is g' V g (the delta method), where V is `Fit.cov` and g is the
function's gradient, by central differences. Otherwise the function is computed at each draw. It is
called with one value of each parameter at a time, so it need not be written for arrays.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.errors import SpecificationError, check_option, listing, show, suggest, warn
from hcm_pymc.inference.profiled import Quantity
from hcm_pymc.results import profiles
from hcm_pymc.results.covariance import covariance, draws_with_skews, kind_of, own_kind, sds_of
from hcm_pymc.results.intervals import tails
from hcm_pymc.results.state import FitState

Function: TypeAlias = Callable[[pd.Series], object]

_STEP = 1e-4  # of the differences, in standard errors
_OUT_OF_DOMAIN = "math domain error|expected a"  # how the errors of the module `math` begin


class _Derived:
    """One of the analyst's functions, as a map from parameters in label order to a vector.

    Attributes
    ----------
    rows : list
        A name for each entry of the vector.
    estimate : (rows,)
        The vector at the fit's estimate.
    is_condition : bool
        Whether the function gives True or False.
    fault : str
        Why the latest call that failed gave no numbers, in the words of Python.
    """

    def __init__(self, state: FitState, function: Function, name: Hashable | None) -> None:
        own = getattr(function, "__name__", "")
        self.name = name if name is not None else own if own.isidentifier() else "value"
        self.where = "The function" + (f" {show(self.name)}" * (self.name != "value"))
        if not callable(function):
            raise SpecificationError(
                "derive takes a function of the parameters, or a dict of such functions, and was "
                f'given a {type(function).__name__}. Write it like lambda p: p["a"] / p["b"].'
            )
        self._function, self._labels, self.fault = function, state.params.index, ""
        first = self._call(state.estimate.point)
        self.estimate, keys = self._numbers(first), self._keys(first)
        self.is_condition = np.asarray(first).dtype == bool
        self.rows = [self.name] if keys is None else [f"{self.name}[{x}]" for x in keys]
        if name is None and keys is not None and isinstance(first, pd.Series | pd.DataFrame | dict):
            self.rows = keys
        if state.estimate.is_mode:
            self.check_finite(self.estimate[None], "at the estimates")

    def __call__(self, parameters: Array) -> Array:
        """Give the vector. It is NaN where the arithmetic fails."""
        found = self._call(parameters)
        values = np.full(len(self.rows), np.nan) if found is np.nan else self._numbers(found)
        if len(values) != len(self.rows):
            raise SpecificationError(
                f"{self.where} gives {len(self.rows)} numbers at the estimates, and {len(values)} "
                f"at other values of the parameters{self.fault}. It must always give as many."
            )
        return values

    def check_finite(self, values: Array, place: str) -> None:
        """Refuse (points, rows) values of which any is not finite. `place` may have a {count}."""
        if (is_bad := ~np.isfinite(values)).any():
            rows = [self.rows[k] for k in np.flatnonzero(is_bad.any(axis=0))]
            raise SpecificationError(
                f"{self.where} is not finite {place.format(count=is_bad.any(axis=1).sum())}"
                f"{f', in {listing(rows, 3)}' * (len(self.rows) > 1)}{self.fault}. Look for a "
                "division by 0, or the log or the root of a negative number."
            )

    def _call(self, parameters: Array) -> object:
        try:
            with np.errstate(all="ignore"):
                return self._function(pd.Series(parameters, self._labels, copy=True))
        except KeyError as error:
            # For a list of labels, pandas puts the wrong ones into a sentence.
            key = error.args[0] if error.args else ""
            in_list = re.search(r"\['(.*?)'.*(?:not in index|are in the)", str(key))
            key = in_list[1] if in_list else key
            raise SpecificationError(
                f"{self.where} asks for {show(key)}, which is no label of this model. "
                f"{suggest(key, self._labels)}"
            ) from error
        except (ArithmeticError, ValueError) as error:
            if isinstance(error, ValueError) and not re.search(
                "math domain|expected a", str(error)
            ):
                raise
            self.fault = f" ({error})"
            return np.nan

    def _numbers(self, found: object) -> Array:
        try:
            values = np.asarray(list(found.values()) if isinstance(found, dict) else found)
        except ValueError:  # parts of different lengths
            values = np.zeros(0)
        is_nested = isinstance(found, dict) and values.ndim > 1
        if values.dtype.kind not in "biuf" or not values.size or is_nested:
            raise SpecificationError(
                f"{self.where} must return a real number, or an array or a Series of them, and "
                f"returned {found!r:.60}."
            )
        return values.astype(float).ravel()

    @staticmethod
    def _keys(found: object) -> list[Hashable] | None:
        if isinstance(found, pd.DataFrame):
            return [f"{row}, {column}" for row in found.index for column in found.columns]
        if isinstance(found, pd.Series | dict):
            return list(found.keys())
        shape = np.asarray(found).shape
        return [", ".join(map(str, x)) for x in np.ndindex(shape)] if shape else None

    def slopes(self, parameters: Array, steps: Array, positions: Ints) -> Array:
        """Give the (rows, labels) derivatives in the parameters at `positions`, and 0 in others."""
        slopes = np.zeros((len(self.rows), len(parameters)))
        for k in positions:
            step = np.where(np.arange(len(parameters)) == k, steps, 0.0)
            with np.errstate(invalid="ignore"):
                slopes[:, k] = (self(parameters + step) - self(parameters - step)) / (2 * steps[k])
        return slopes


def derive(
    state: FitState,
    functions: Function | Mapping[str, Function],
    prob: float,
    *,
    method: str | None,
    se: str | None,
    draws: int | None,
) -> pd.DataFrame:
    """Tabulate functions of the parameters; see `Fit.derive`."""
    estimate, kind = state.estimate, kind_of(state.estimate, se)
    tails(prob)
    if method is not None:
        check_option("method", method, ["delta", "simulation", "profile"])
    elif draws is not None or not estimate.is_mode:
        method = "simulation"
    if method != "simulation" and (draws is not None or not estimate.is_mode):
        raise SpecificationError(
            f'method={show(method)} is for a fit by "ml" or "map", and takes no draws=. Leave '
            "method= out to use the fit's draws."
        )
    if method == "simulation" and kind != own_kind(estimate):
        raise SpecificationError(
            f"The draws of this fit have its {own_kind(estimate)} standard errors. For "
            f'se={show(se)}, use method="delta", or fit the model with se={show(se)}.'
        )
    named = functions.items() if isinstance(functions, Mapping) else [(None, functions)]
    if not named:
        raise SpecificationError('derive was given no function. Write {"name": lambda p: ...}.')
    each = [_Derived(state, function, name) for name, function in named]
    if method == "simulation":
        tables = [_from_draws(state, x, prob, draws) for x in each]
    else:
        tables = [_at_mode(state, x, prob, kind, method) for x in each]
    return pd.concat(tables).rename_axis(["quantity"] * tables[0].index.nlevels)


def _from_draws(state: FitState, derived: _Derived, prob: float, draws: int | None) -> pd.DataFrame:
    """Summarise a function over the fit's draws, by default all of them."""
    count = state.estimate.draws[..., 0].size if draws is None else draws
    sample = state.sample(count, prob)
    values = np.array([derived(x) for x in sample.points])
    derived.check_finite(values, f"at {{count}} of {count} draws")
    return sample.table(values, pd.Index(derived.rows, tupleize_cols=False))


def _at_mode(
    state: FitState, derived: _Derived, prob: float, kind: str, method: str | None
) -> pd.DataFrame:
    """Give the sd by the delta method, and the interval from that or from the profile.

    What moves with a skew has its sd from draws instead, as in the summary, unless the analyst
    asks for the delta method.
    """
    if derived.is_condition:
        raise SpecificationError(
            f"{derived.where} gives True or False, which has no gradient. Return the difference of "
            "the two sides, whose interval tests the condition."
        )
    point, sds = state.estimate.point, sds_of(state.estimate, kind)
    has_sd, scales = np.isfinite(sds), np.array([p.scale for p in state.core.parameters])
    steps = np.maximum(_STEP * np.fmin(sds, np.maximum(scales, np.abs(point))), 1e-9 * abs(point))
    slopes = derived.slopes(point, steps, np.flatnonzero(sds != 0))
    derived.check_finite(slopes[:, has_sd].T, "just beside the estimates")
    matrix = covariance(state, kind).to_numpy()[np.ix_(has_sd, has_sd)]
    variances = np.sum(slopes[:, has_sd] @ matrix * slopes[:, has_sd], axis=1)
    lacks_sd = slopes[:, ~has_sd].any(axis=1)
    sd = np.where(lacks_sd, np.nan, np.sqrt(np.maximum(variances, 0.0)))
    ends = {name: derived.estimate + ndtri(tail) * sd for name, tail in tails(prob).items()}
    is_skewed = slopes[:, list(state.estimate.shaped)].any(axis=1) & ~lacks_sd
    if method != "delta" and is_skewed.any():
        draws = draws_with_skews(state, kind)
        values = np.array([derived(x) for x in draws])
        derived.check_finite(values, "at {count} of the draws that allow for the skew")
        sd[is_skewed] = values.std(axis=0)[is_skewed]
        for name, tail in tails(prob).items():
            ends[name][is_skewed] = np.quantile(values[:, is_skewed], tail, axis=0)
    if method == "profile":
        for row in np.flatnonzero(slopes.any(axis=1)).tolist():
            found = _profiled(state, derived, row, slopes[row], steps, sd[row], prob, kind)
            for column, end in zip(ends.values(), found, strict=True):
                column[row] = end
    elif lacks_sd.any():
        labels = state.params.index[~has_sd & slopes.any(axis=0)]
        warn(
            f"{derived.where} has no sd, since it depends on {listing(labels)}, which has no "
            'standard error. method="profile" gives an interval that needs none.'
        )
    index = pd.Index(derived.rows, tupleize_cols=False)
    return pd.DataFrame({"estimate": derived.estimate, "sd": sd, **ends}, index)


def _profiled(
    state: FitState,
    derived: _Derived,
    row: int,
    slopes: Array,
    steps: Array,
    sd: float,
    prob: float,
    kind: str,
) -> list[float]:
    """Give the ends of the profile interval of one row, whose gradient at the mode is `slopes`."""
    used, name = np.flatnonzero(slopes), str(derived.rows[row])
    if effects := [x for x in state.params.index[used] if x in state.core.parameters.effects]:
        raise SpecificationError(
            f"{derived.where} depends on the random effect {listing(effects, 3)}, which the "
            'likelihood integrates out, so it has no profile. Use method="delta".'
        )
    gradient = partial(derived.slopes, steps=steps, positions=used)
    quantity = Quantity(lambda x: (derived(x)[row], gradient(x)[row]))
    profiler = profiles.profiler_of(state, quantity, kind, bool(np.isfinite(sd)))
    ends = profiler.interval(profiles.critical_value(prob))
    profiles.warn_of_findings(state, profiler, ends, name, "more starts=")
    return [x.value for x in ends]
