"""Define the model of a saved fit as it was, where defaults or the reading of tables have changed.

A file lists its default priors, and the model keeps them if they are not today's. A file without
that list was fitted under the first release's, which ignored the other terms of an index.

The first release also read tables more literally. Its file does not say whether the table has
anything that is now read otherwise. So the model is defined twice, by today's reading and by that
of `hcm_pymc.design.tables.literal`. If the two agree, the fit is like any other. If not, it keeps
the literal reading, which its estimates belong to, and a note says what today's reading makes of
the table.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from hcm_pymc.builders.model import Model
from hcm_pymc.core.model import ModelCore
from hcm_pymc.design.tables.table import Data, with_reading
from hcm_pymc.errors import HCMError, counted, listing, show
from hcm_pymc.inference.accuracy import Checked
from hcm_pymc.inference.estimate import Estimate
from hcm_pymc.spec.model import ModelSpec
from hcm_pymc.spec.prior import Prior

# How the note of a fit that rests on an outdated reading begins.
OUTDATED = "This fit rests on the first release's reading of its data."
_WAY_OUT = "The estimates are as saved. Defining the model anew and fitting it again corrects this."
# Log-likelihoods agree within this many points, and this many times their own numerical error.
_POINTS, _ERRORS = 0.01, 4.0
_POINTS_OF_QUADRATURE = 1.0


def with_first_priors(spec: ModelSpec, saved: Mapping[str, Prior] | None) -> ModelSpec:
    """Give a description the first release's default priors, if its file lists none."""
    return replace(spec, default_priors={}) if saved is None else spec


def with_saved_priors(model: Model, saved: Mapping[str, Prior] | None) -> Model:
    """Define a model again with the default priors that its file lists, if it has others."""
    spec, now = model.core.spec, model.core.parameters.default_priors
    if saved is None or all(_is_same(x, saved.get(label, x)) for label, x in now.items()):
        return model
    return model.from_spec(model.core.designer.data, replace(spec, default_priors=saved))


def _is_same(first: Prior, second: Prior) -> bool:
    """Tell whether two default priors differ by no more than another machine's rounding."""
    one, other = (np.array(list(x.arguments.values())) for x in (first, second))
    return first.family == second.family and np.allclose(one, other, rtol=1e-9, atol=0)


def define(
    builder: type[Model], data: Data, spec: ModelSpec, labels: Sequence[str]
) -> tuple[Model, list[str]]:
    """Give the model that has the saved `labels`, and a sentence on each thing that it misreads."""

    def attempt(literal: bool) -> Model | HCMError:
        try:
            return builder.from_spec(with_reading(data, literal), spec)
        except HCMError as error:
            return error

    today, literal, ignored = attempt(False), attempt(True), list(_ignored_codes(spec))
    if isinstance(literal, Model) and literal.core.parameters.labels == labels:
        if isinstance(today, HCMError):
            return literal, [f"A new model would be refused: {today}", *ignored]
        misread = list(_differences(literal.core, today.core))
        before, now = literal.core.parameters, today.core.parameters
        if misread or (now.labels, now.free) != (before.labels, before.free):
            return literal, misread + ignored
    if isinstance(today, HCMError):
        raise today
    if today.core.parameters.labels != labels:
        raise HCMError(
            "this version gives it other parameters than the release that saved it. Open the "
            "file with that release, or its draws with arviz.from_netcdf."
        )
    return today, ignored


def note(model: Model, estimate: Estimate, checked: Checked, misread: Sequence[str]) -> str | None:
    """Write what is outdated in a fit, if anything. Its log-likelihood is checked as well."""
    likelihood, point = model.core.likelihood, estimate.point
    loglik = float(likelihood.adapted_to(point).by_person(point).sum())
    error, se = checked.accuracy
    tolerance = _POINTS + _ERRORS * (abs(error) + se) + _POINTS_OF_QUADRATURE * likelihood.adapts
    if abs(loglik - checked.loglik) > tolerance:
        misread = [
            *misread,
            f"Its log-likelihood was {checked.loglik:.2f}, and is {loglik:.2f} at these estimates "
            "now that it has been corrected.",
        ]
    return " ".join([OUTDATED, *misread, _WAY_OUT]) if misread else None


def _ignored_codes(spec: ModelSpec) -> Iterator[str]:
    """Name the outcomes whose ``missing=`` was a dict, of which that release kept the keys."""
    outcomes = (*spec.indicators, *spec.outcomes)
    if names := [x.label for x in outcomes if any(c in x.missing_in(c) for c in x.columns)]:
        yield f"missing= of {listing(names)} was a dict, whose codes were taken as answers."


def _differences(literal: ModelCore, today: ModelCore) -> Iterator[str]:
    """Say what the two readings make of the data, where it differs by more than spaces."""
    old, new = literal.design, today.design
    groups = [(old.persons, new.persons), *((x, new.tasks[key]) for key, x in old.tasks.items())]
    for before, now in groups:
        if len(before) != len(now):
            yield (
                f"The ids in {show(before.ids.names[-1])} made {counted(len(before), before.noun)} "
                f'where there are {len(now)}, since forms of one id, as 7 and "7", were kept apart.'
            )
            return
    if old.space and new.space and not all(map(np.array_equal, old.space.source, new.space.source)):
        yield 'Forms of one id or zone, as 7 and "7", were kept apart.'
    if gone := _lacking(literal.parameters.labels, today.parameters.labels):
        yield (
            "Blanks, placeholders or numbers written as text were taken as levels. So it has "
            f"{listing(gone, 3)}, which a new model would not."
        )
    for name, equation in old.equations.items():
        current = new.equations[name]
        if gone := _lacking(equation.levels, current.levels):
            yield f"In {show(name)}, {listing(gone, 3)} was taken as an answer."
        elif not np.array_equal(equation.answers, current.answers, equal_nan=True):
            yield (
                f"In {show(name)}, the alternatives without a rank were put below the worst rank."
                if current.answers.ndim > 1
                else f"In {show(name)}, spaces before the labels decided their order."
            )


def _lacking(labels: Sequence[Hashable], others: Sequence[Hashable]) -> list[Hashable]:
    """Pick the labels that are not among the others, even apart from spaces."""
    known = {str(x).replace(" ", "") for x in others}
    return [x for x in labels if str(x).replace(" ", "") not in known]
