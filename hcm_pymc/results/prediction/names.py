"""Find the outcomes and the levels that the analyst names in the arguments of a result."""

from collections.abc import Collection, Hashable, Iterable, Mapping

from hcm_pymc.core.model import ModelCore
from hcm_pymc.design.equation import Equation
from hcm_pymc.design.tables.values import canonical
from hcm_pymc.errors import SpecificationError, listing, show, suggest


def main_outcomes(core: ModelCore) -> list[str]:
    """Name the outcomes that are not indicators, or the indicators if there is nothing else."""
    return [x.label for x in core.spec.outcomes] or list(core.design.equations)


def read_names(argument: str, given: object) -> list[str]:
    """Read an argument that takes a name or a list of names. None is the empty list."""
    if given is None or isinstance(given, str):
        return [] if given is None else [given]
    is_list = isinstance(given, Iterable) and not (
        isinstance(given, Mapping) or hasattr(given, "columns")
    )
    names = list(given) if is_list else []  # type: ignore[call-overload]
    # A column of text is a list of strings too, but it repeats its values.
    is_column = hasattr(given, "dtype") and len(set(map(str, names))) < len(names)
    if not is_list or is_column or not all(isinstance(x, str) for x in names):
        name = getattr(given, "name", None)
        example = f" For this column, write {argument}={show(name)}." * isinstance(name, str)
        raise SpecificationError(
            f"{argument}= takes a name or a list of names, and got a {type(given).__name__} that "
            f"is neither.{example}"
        )
    return names


def pick_outcomes(core: ModelCore, outcome: object, besides: Collection[str] = ()) -> list[str]:
    """Check the names of one or several outcomes.

    None stands for the only outcome that is neither an indicator nor one of `besides`.
    """
    if names := read_names("outcome", outcome):
        return [_checked(core, name) for name in names]
    main = [x for x in main_outcomes(core) if x not in besides] or main_outcomes(core)
    if len(main) > 1:
        raise SpecificationError(f"Say which outcome with outcome=: one of {listing(main)}.")
    return main


def pick_outcome(core: ModelCore, outcome: object, besides: Collection[str] = ()) -> str:
    """Check the name of one outcome. None stands for the same as in `pick_outcomes`."""
    first, *others = names = pick_outcomes(core, outcome, besides)
    if others:
        raise SpecificationError(
            f"outcome= takes one name here, and got {listing(names)}. Ask for each in turn."
        )
    return first


def pick_given(core: ModelCore, given: object) -> list[str]:
    """Check the names in ``given=``."""
    return [_checked(core, name) for name in read_names("given", given)]


def _checked(core: ModelCore, name: str) -> str:
    if name not in (names := list(core.design.equations)):
        raise SpecificationError(f"There is no outcome {show(name)}. {suggest(name, names)}")
    return name


def level_position(argument: str, equation: Equation, level: object) -> int:
    """Find a level or an alternative by its name, or else by its code in the response column."""
    if isinstance(level, Hashable):
        for labels in (equation.levels, equation.codes):
            if canonical(level) in (known := [canonical(x) for x in labels]):
                return known.index(canonical(level))
    raise SpecificationError(
        f"{argument} has {show(level)}, which is no level of {show(equation.name)}. "
        f"{suggest(level, equation.levels)}"
    )
