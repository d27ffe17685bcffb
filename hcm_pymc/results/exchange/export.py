"""Gather all the groups that ArviZ's functions need, for `Fit.to_arviz`."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from tqdm import tqdm

from hcm_pymc import compat
from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.parameters.log_priors import log_priors
from hcm_pymc.errors import HCMError, HCMWarning, check_option, listing, show, warn
from hcm_pymc.graphs import FORMS
from hcm_pymc.inference.settings import check_counts, generator
from hcm_pymc.results import idata, terms
from hcm_pymc.results.arguments import Seed
from hcm_pymc.results.conditional.draws import check_has_unobserved, person_draws
from hcm_pymc.results.conditional.variables import (
    CLASS,
    coefficients_name,
    with_random_coefficients,
)
from hcm_pymc.results.exchange import answers, pointwise
from hcm_pymc.results.idata import SAMPLE_DIMS
from hcm_pymc.results.prediction.narrowing import as_latent_class
from hcm_pymc.results.state import FitState
from hcm_pymc.results.storage.additions import groups_of

if TYPE_CHECKING:
    import xarray

_Item = TypeVar("_Item")

# By default the predictive group is thinned to this many answers, but to no fewer surveys.
_MOST_ANSWERS, _FEWEST_SURVEYS = 10_000_000, 200
# A progress bar appears once a group has taken this many seconds.
_PATIENCE = 2.0
_NEW_ERRORS = (
    "PyMC will not use each person's latents of latents=True. The generative form computes them "
    'from errors, such as "<latent>_error", which PyMC draws anew. To predict from them, pass them '
    "to pm.do, or sample the generative form itself."
)


@dataclass(frozen=True)
class _Draws:
    """Some of a fit's draws, with their coordinates, and how to work through them."""

    values: Array  # (chains, draws, parameters)
    numbers: Mapping[str, Ints]
    progressbar: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape[:2])

    @property
    def points(self) -> Array:
        return self.values.reshape(-1, self.values.shape[2])

    def thinned(self, count: int) -> _Draws:
        """Keep at most `count` draws in all, evenly from each chain, and at least one of each."""
        chains, length = self.shape
        each = min(max(count // chains, 1), length)
        kept = np.arange(each) * length // each
        numbers = {**self.numbers, "draw": self.numbers["draw"][kept]}
        return _Draws(self.values[:, kept], numbers, self.progressbar)

    def shown(self, title: str, results: Iterable[_Item]) -> Iterable[_Item]:
        """Pass on a result for each draw, and show the progress if they take long."""
        total, is_off = math.prod(self.shape), not self.progressbar
        return tqdm(results, title, total, unit=" draws", delay=_PATIENCE, disable=is_off)


def to_arviz(
    state: FitState,
    shown: object,
    *,
    form: str,
    latents: bool,
    draws: int | None,
    prior_draws: int,
    random_seed: Seed,
    progressbar: bool,
) -> Any:
    """Make the groups; see `Fit.to_arviz`. `shown` is `Fit.idata`, if it was ever asked for."""
    core, own = state.core, idata.groups(state.core, state.estimate)
    check_option("form", form, FORMS)
    check_option("latents", latents, [True, False])
    check_counts(prior_draws=prior_draws, **({} if draws is None else {"draws": draws}))
    if latents:
        check_has_unobserved(core)
    if latents and form == "generative":
        warn(_NEW_ERRORS, HCMWarning)
    # Each group has a stream of its own, so that asking for one changes no other.
    of_loglik, of_prior, of_surveys, of_latents = generator(random_seed).spawn(4)
    numbers = {dim: own["posterior"][dim].to_numpy() for dim in SAMPLE_DIMS}
    kept = _Draws(state.estimate.draws, numbers, bool(progressbar))
    size = sum(x.answers.size for x in core.design.equations.values())
    simulated = kept.thinned(draws or max(_MOST_ANSWERS // size, _FEWEST_SURVEYS))
    kept = kept if draws is None else simulated

    added = _added(shown, own, numbers, kept)
    found = {k: x.sel(draw=kept.numbers["draw"]) for k, x in own.items() if "draw" in x.dims}
    found["posterior"].update(terms.deterministics(core, kept.values, with_rows=True))
    if form != "fused":
        found["posterior"].update(_raws(core, kept))
    if latents:
        found["posterior"].update(_persons(core, kept, of_latents, found["posterior"]))
    real = {name: equation.answers for name, equation in core.design.equations.items()}
    found["observed_data"] = answers.as_dataset(core, [real])
    makers = {
        "log_likelihood": lambda: _log_likelihood(core, kept, of_loglik),
        "log_prior": lambda: _log_prior(core, kept),
        "prior": lambda: _prior(core, prior_draws, of_prior),
    }
    # The analyst's own group takes the place of any of those, but is merged with the others.
    makers = {name: make for name, make in makers.items() if name not in added}
    makers["posterior_predictive"] = lambda: _predictive(core, simulated, of_surveys)
    for name, make in makers.items():
        try:
            found[name] = make()
        except HCMError as error:
            warn(f"to_arviz leaves out the group {show(name)}. {error}", HCMWarning)
    for name, group in added.items():
        found[name] = _merged(name, found[name], group) if name in found else group
    return compat.inference_data(found)


def _raws(core: ModelCore, kept: _Draws) -> xarray.Dataset:
    """Give the free variables that the open forms have beside those of the parameters."""
    import xarray

    compat.arviz()
    import pymc as pm

    from hcm_pymc.graphs.parameters.distributions import ParameterVariables
    from hcm_pymc.graphs.parameters.raws import raw_values
    from hcm_pymc.graphs.parameters.scalars import Recorder

    parameters, dataset = core.parameters, xarray.Dataset(coords=kept.numbers)
    start = dict(zip(parameters.labels, kept.points[0], strict=True))
    with pm.Model(model=None) as model:
        variables = ParameterVariables(parameters, Recorder(), start, {})
    values = raw_values(parameters, kept.values)
    for name, labels in variables.raws.items():
        dims = model.named_vars_to_dims.get(name, ())
        dataset.coords.update({dim: list(model.coords[dim]) for dim in dims})
        positions = np.vectorize(parameters.position.get)(labels)
        dataset[name] = ((*SAMPLE_DIMS, *dims), values[..., positions])
    return dataset


def _predictive(core: ModelCore, kept: _Draws, rng: np.random.Generator) -> xarray.Dataset:
    surveys = kept.shown("Surveys", (core.simulate(point, rng) for point in kept.points))
    return answers.as_dataset(core, surveys, kept.shape).assign_coords(kept.numbers)


def _log_likelihood(core: ModelCore, kept: _Draws, rng: np.random.Generator) -> xarray.Dataset:
    import xarray

    each = kept.shown("Log-likelihood", pointwise.logliks(core, kept.points, rng))
    values, person = pointwise.weighted(np.array(list(each)), core.design.weights, rng)
    ids, dim = (
        answers.coordinate(core.design.persons.ids),
        "person" if person is None else "chooser",
    )
    coords: dict[str, object] = {} if person is None else {dim: np.arange(len(person))}
    coords |= {"person": (dim, ids if person is None else ids[person]), **kept.numbers}
    attrs = {"description": pointwise.description(core)}
    variable = ((*SAMPLE_DIMS, dim), values.reshape(*kept.shape, -1), attrs)
    return xarray.Dataset({"answers": variable}, coords, attrs)


def _log_prior(core: ModelCore, kept: _Draws) -> xarray.Dataset:
    import xarray

    logs = log_priors(core.parameters, kept.values)
    if outside := [name for name, x in logs.items() if not np.isfinite(x).all()]:
        raise HCMError(
            f"Some draws of {listing(outside)} are impossible under the model's priors, so they "
            'were not made under those. Fit by "map" or "nuts" to study the priors.'
        )
    return xarray.Dataset({name: (SAMPLE_DIMS, x) for name, x in logs.items()}, kept.numbers)


def _prior(core: ModelCore, draws: int, rng: np.random.Generator) -> xarray.Dataset:
    return idata.with_draws(core, np.array([list(core.prior_draws(draws, rng))]))


def _persons(
    core: ModelCore, kept: _Draws, rng: np.random.Generator, posterior: xarray.Dataset
) -> xarray.Dataset:
    """Draw the latents, the random coefficients and the classes, to be added to `posterior`."""
    import xarray

    drawn = list(kept.shown("Latents", person_draws(core, kept.points, rng)))
    design, dataset, names = core.design, xarray.Dataset(), [*drawn[0], *posterior.variables]
    tastes = {coefficients_name(x): list(x.tastes.sd) for x in with_random_coefficients(design)}
    for name, first in drawn[0].items():
        coords = {"person": answers.coordinate(design.persons.ids)}
        if design.class_units and len(first) != len(design.weights):
            coords = {"task": answers.coordinate(design.class_units.ids)}
        if name in tastes:
            coords[f"{name}_term"] = np.array(tastes[name])
        coords = {answers.free_dim(dim, names): x for dim, x in coords.items()}
        dataset.coords.update(coords)
        values = np.reshape([x[name] for x in drawn], (*kept.shape, *first.shape))
        dataset[name] = ((*SAMPLE_DIMS, *coords), values)
    if class_core := as_latent_class(core):
        classes = class_core.classes.names
        dataset[CLASS].attrs = answers.legend(range(len(classes)), classes)
    return dataset


def _added(
    shown: object,
    own: Mapping[str, xarray.Dataset],
    numbers: Mapping[str, Ints],
    kept: _Draws,
) -> dict[str, xarray.Dataset]:
    """Copy what the analyst has added to `Fit.idata`. What goes with its draws is thinned alike."""
    found = {}
    for name, group in groups_of(shown) if shown is not None else ():
        if name in own:
            group = group.drop_vars(list(own[name]), errors="ignore")
        has_draws = all(np.array_equal(group.indexes.get(k, ()), x) for k, x in numbers.items())
        if has_draws and not name.startswith(("prior", "warmup")):
            group = group.sel(draw=kept.numbers["draw"])
        if group.data_vars or name not in own:
            found[name] = group.copy(deep=True)
    return found


def _merged(name: str, made: xarray.Dataset, added: xarray.Dataset) -> xarray.Dataset:
    """Put the analyst's variables beside those made here, in a group that both have."""
    import xarray

    for key in (x for x in added if x not in made):
        try:
            shared = {*SAMPLE_DIMS} & {*made.dims} & {*added[key].dims}
            variable = added[key].sel({dim: made[dim] for dim in shared})
            made = xarray.merge([made, variable], join="exact", compat="override")
        except (KeyError, ValueError):
            warn(
                f"to_arviz leaves out your variable {show(key)} of the group {show(name)}, whose "
                "draws or coordinates are not those of that group. Put it in a group of its own.",
                HCMWarning,
            )
    return made
