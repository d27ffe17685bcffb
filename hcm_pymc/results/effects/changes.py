"""Read what a scenario or a treatment changes, and say so if that cannot reach the prediction.

A change is other data, a shock that is added to a latent, or ``set=``. That gives a predictor one
value, or intervenes on an outcome or a score (see `hcm_pymc.results.prediction.interventions`).
"""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.parameters.parameter_set import number
from hcm_pymc.design.changes import Change
from hcm_pymc.design.design import Design
from hcm_pymc.design.readers.unchosen import columns_of_unchosen
from hcm_pymc.design.tables.table import Data, Table, is_several
from hcm_pymc.design.variables import Variable, columns_of, entries_of
from hcm_pymc.errors import (
    HCMError,
    SpecificationError,
    listing,
    show,
    silenced,
    suggest,
    warn,
)
from hcm_pymc.results.effects.differences import changed_columns, tables_of
from hcm_pymc.results.prediction.interventions import has_effect, read_value, scores_of
from hcm_pymc.results.prediction.predict import read_design

# The values to which ``set=`` sets outcomes, scores and predictors, by name.
Values: TypeAlias = Mapping[str, object]


class Setting(NamedTuple):
    """The argument ``set=``, divided by what it names.

    Attributes
    ----------
    held : dict
        Outcome or score -> its answer, coded as `Equation.answers`.
    columns : dict
        Predictor -> its value, or its values by row.
    """

    held: dict[str, float]
    columns: dict[str, object]


def is_setting(argument: object) -> bool:
    """Tell whether an argument is a dict of values to set, as opposed to a dict of tables."""
    return isinstance(argument, Mapping) and not is_several(argument)


def outcomes_by_name(core: ModelCore) -> dict[str, str]:
    """Map every name that stands for an outcome to it: its column, its name, a score's latent."""
    by_column = {x: name for name, y in core.design.equations.items() for x in y.spec.columns}
    by_latent = {latent: name for name, latent in scores_of(core).items()}
    return by_column | by_latent | {name: name for name in core.design.equations}


def _predictors(core: ModelCore) -> list[str]:
    """List the variables of the formulas and the columns of attributes, without the outcomes."""
    outcomes = outcomes_by_name(core)
    return [x for x in columns_of(core.designer) if x not in outcomes]


def read_setting(core: ModelCore, setting: object) -> Setting:
    """Check ``set=``, and divide it into outcomes and predictors."""
    if not isinstance(setting, Mapping | None):
        raise SpecificationError(
            'set= takes a dict of an outcome or a column -> its value, like {"owns_car": 1}.'
        )
    found, outcomes = Setting({}, {}), outcomes_by_name(core)
    for name, value in (setting or {}).items():
        if name in outcomes:
            if outcomes[name] in found.held:
                raise SpecificationError(f"set= names {show(outcomes[name])} twice. Keep one.")
            found.held[outcomes[name]] = read_value(core.design.equations[outcomes[name]], value)
        elif name in core.design.latents:
            raise SpecificationError(
                f"set= names the latent {show(name)}, which has no observed values to set. Raise "
                f"it with shock={{{show(name)}: 1}}."
            )
        else:
            found.columns[name] = value
    return found


def check_held(core: ModelCore, names: Sequence[str], held: Collection[str]) -> None:
    """Refuse to set an outcome that is predicted, and warn of one that is no cause of `names`."""
    for name in held:
        if name in names:
            raise SpecificationError(
                f"{show(name)} is both set and predicted. Name one of its effects in outcome=."
            )
        if not has_effect(core, name, names, held):
            advice = _advice_on_latents(core, name)
            warn(
                f"No path leads from {show(name)} to {listing(names)}, so setting it changes "
                f"nothing. {advice or 'Errors that correlate are no such path.'}"
            )


def _advice_on_latents(core: ModelCore, name: str) -> str:
    """Say how to move the latent that an indicator measures. It is empty for other outcomes."""
    latents = core.design.equations[name].index.latents
    if not latents or name in scores_of(core) or all(x.label != name for x in core.spec.indicators):
        return ""
    return f"{show(name)} only measures a latent. Raise that with shock={{{show(latents[0])}: 1}}."


def check_shock(
    core: ModelCore, design: Design, names: Sequence[str], shock: object, held: Collection[str]
) -> None:
    """Refuse a shock unless it maps latents that affect the outcomes in `names` to numbers."""
    if not isinstance(shock, Mapping):
        raise SpecificationError('shock= takes a dict of latent -> change, like {"green": 1}.')
    are_set = [latent for name, latent in scores_of(core).items() if name in held]
    for latent, size in shock.items():
        number("shock", latent, size)
        if latent not in core.design.latents:
            is_observed = latent in outcomes_by_name(core) or latent in _predictors(core)
            raise SpecificationError(
                f"shock= names {show(latent)}, which is no latent. "
                f"{suggest(latent, core.design.latents)}"
                + " To give it a value, use set=."
                * is_observed
            )
        if latent not in design.latents:
            raise SpecificationError(
                f"{show(latent)} has no path to {listing(names)}. Leave it out."
            )
        if latent in are_set:
            raise SpecificationError(
                f"{show(latent)} is both set and shocked. Keep one of the two."
            )


def _as_data(frames: Mapping[str | None, pd.DataFrame]) -> Data:
    return frames[None] if None in frames else {k: x for k, x in frames.items() if k is not None}


def read_with(
    core: ModelCore, data: Data, names: Sequence[str], setting: Setting
) -> tuple[Data, Design]:
    """Read the design of some outcomes with the predictors of ``set=`` at their values.

    Also returns the data with the columns that were set. An attribute is set in the design alone,
    since its columns may serve other attributes too.
    """
    attributes = {k: _attribute(core, data, names, k, x) for k, x in setting.columns.items()}
    columns = {k: x for k, x in setting.columns.items() if attributes[k] is None}
    data = _with_columns(core, data, names, columns)
    design = read_design(core, data, [*names, *setting.held])
    for change in filter(None, attributes.values()):
        design = change.of_design(design)
    return data, design


def _with_columns(
    core: ModelCore, data: Data, names: Sequence[str], columns: Mapping[str, object]
) -> Data:
    """Copy the data with some columns at their values, and check that the prediction reads them."""
    for name, value in columns.items():
        tables = tables_of(data)
        if not (having := [x for x in tables.values() if name in x]):
            known = [x for x in (*_predictors(core), *core.design.equations) if x != name]
            raise SpecificationError(
                f"set= names {show(name)}, which is no outcome and no column of the data. "
                f"{suggest(name, known)}"
            )
        for table in having:
            table.frame.isetitem(table.place(name, "set="), _column(table, name, value))
        data = _as_data({key: x.frame for key, x in tables.items()})
        if not _reads_any(core, data, names, [name]):
            _report_unread(core, names, [name], "set= names")
    return data


def _attribute(
    core: ModelCore, data: Data, names: Sequence[str], name: str, value: object
) -> Change | None:
    """Make the change that gives an attribute one value for every alternative that has it.

    That is the same in a long table and in a wide one. The result is None for any other variable.
    """
    for outcome in core.designer.with_causes(names):
        is_choice = core.design.equations[outcome].index.width > 1
        if is_choice and any(name in x.variables for x in core.designer.readers[outcome].formulas):
            variable = Variable(core.designer, data, outcome, name)
            is_one_value = isinstance(value, Real | np.bool_) or (
                variable.levels and isinstance(value, str)
            )
            if is_one_value and variable.parts[0].label != name:
                return Change(partial(entries_of, variable.parts), lambda old: value)
    return None


def _column(table: Table, name: str, value: object) -> pd.api.extensions.ExtensionArray:
    """Make the column of a table that has one value, or the given value for each row."""
    index = table.frame.index
    if isinstance(value, pd.Series) and not value.index.equals(index):
        is_aligned = value.index.is_unique and index.isin(value.index).all()
        value = value.loc[index] if is_aligned else None
    shape = np.shape(np.asarray(value, dtype=object))
    if (
        value is None
        or isinstance(value, Mapping)
        or callable(value)
        or shape not in ((), index.shape)
    ):
        raise SpecificationError(
            f"set= must give {show(name)} one value, or one for each of the {len(index)} rows of "
            "its table, on the same index."
        )
    return pd.Series(value, index).array  # type: ignore[call-overload, no-any-return]


def _reads_any(core: ModelCore, data: Data, names: Sequence[str], columns: Sequence[str]) -> bool:
    """Tell whether the shares of some outcomes depend on any of some columns.

    They do if the data cannot be read without them.
    """
    if core.spec.options.weights in columns:
        return True
    frames = {}
    for key, table in tables_of(data).items():
        places = {table.place(x, "") for x in columns if x in table}
        frames[key] = table.frame.iloc[
            :, [k for k in range(table.frame.shape[1]) if k not in places]
        ]
    try:
        with silenced():
            core.designer.for_prediction(_as_data(frames), core.designer.with_causes(names))
    except HCMError:
        return True
    return False


def check_changes_count(
    core: ModelCore,
    before: Data,
    after: Data,
    names: Sequence[str],
    held: Collection[str],
    is_all: bool,
) -> None:
    """Refuse a change of the data that is wholly ignored, and warn of an ignored outcome.

    `is_all` says that nothing but the data changes: there is no shock and no ``set=``.
    """
    outcomes = outcomes_by_name(core)
    changed = [x for x in changed_columns(before, after) if outcomes.get(x) not in held]
    if changed and is_all and not _reads_any(core, after, names, changed):
        _report_unread(core, names, changed, "The data change only")
    elif not any(outcomes.get(x) in names for x in changed):
        # If the predicted answers differ too, the table is another survey and not an edited one.
        causes = [x for x in changed if x in outcomes and has_effect(core, outcomes[x], names, ())]
        if ignored := causes + [x for x in changed if x in core.design.latents and x not in causes]:
            warn(
                f"The change in {listing(ignored)} is ignored, since a prediction reads no answers "
                f"and no latents. {_way_out(core, names, ignored)}"
            )


def _report_unread(core: ModelCore, names: Sequence[str], columns: list[str], start: str) -> None:
    """Refuse columns that the prediction does not read. Warn if their effect is truly zero."""
    message = f"{start} {listing(columns)}, which the prediction of {listing(names)} does not read"
    tables = tables_of(core.designer.data).values()
    readers = [core.designer.readers[name] for name in names]
    unchosen = [z for x in readers for y in tables for z in columns_of_unchosen(x, y)]
    if all(x in unchosen for x in columns):
        warn(
            f"{message}, so that has no effect. Nobody chose its alternative, which the model "
            "therefore lacks. To include it, list all alternatives in alternatives= and fit again."
        )
    elif all(x in _predictors(core) for x in columns):
        warn(f"{message}, so that has no effect. Ask for an outcome that depends on it.")
    else:
        raise SpecificationError(f"{message}. {_way_out(core, names, columns)}")


def _way_out(core: ModelCore, names: Sequence[str], columns: Sequence[str]) -> str:
    """Say how to make the change that the analyst may have meant by changing some columns."""
    outcomes = outcomes_by_name(core)
    for column in columns:
        if column in outcomes and has_effect(core, outcomes[column], names, ()):
            return f"To give everybody one answer, use fit.scenario(set={{{show(column)}: value}})."
        if column in outcomes and (advice := _advice_on_latents(core, outcomes[column])):
            return advice
        if column in core.design.latents:
            return f"To raise that latent, use fit.scenario(shock={{{show(column)}: 1}})."
    near = "" if columns[0] in outcomes else f" {suggest(columns[0], _predictors(core))}"
    return (
        "Change a predictor, intervene with set= on an outcome that is a cause, or raise a latent "
        f"with shock=.{near}"
    )
