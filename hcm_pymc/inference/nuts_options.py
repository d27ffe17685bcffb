"""Check the analyst's options of NUTS, choose the sampler, and put the options in its own names.

The options are those of ``pm.sample`` and ``nutpie.sample``. One that both samplers have may be
given under the name of either. All are checked here, before the search for the mode begins.
"""

from collections.abc import Callable, Mapping
from math import inf
from numbers import Integral, Real
from typing import NamedTuple, cast

from hcm_pymc.errors import SpecificationError, check_keywords, check_option, show


class Tuning(NamedTuple):
    """How NUTS is to run.

    Attributes
    ----------
    sampler : {"nutpie", "pymc"}
    mass_matrix : {"diag", "draw_diag", "low_rank", "full"}
        nutpie estimates "diag" from the draws and the gradients, and "draw_diag" from the draws
        alone. PyMC does the latter for both.
    max_treedepth : int
    options : dict
        All other settings, under the names that `sampler` has for them.
    """

    sampler: str
    mass_matrix: str
    max_treedepth: int
    options: dict[str, object]


class _Range(NamedTuple):
    """The values that an option can take: a test, and the end of the sentence "It must ..."."""

    holds: Callable[[object], bool]
    demand: str


def _between(low: float, high: float = inf) -> _Range:
    return _Range(
        lambda x: isinstance(x, Real) and not isinstance(x, bool) and low < float(x) < high,
        f"be a number above {low}" if high == inf else f"lie between {low} and {high}",
    )


def _whole(least: int) -> _Range:
    return _Range(
        lambda x: isinstance(x, Integral) and not isinstance(x, bool) and int(x) >= least,
        f"be a whole number of {least} or more",
    )


_FLAG = _Range(lambda x: isinstance(x, bool), "be True or False")
_SHARED = {"target_accept": _between(0, 1), "max_treedepth": _whole(1), "Emax": _between(0)}
_NUTPIE_NAMES = {"max_treedepth": "maxdepth", "Emax": "max_energy_error"}
_LOW_RANK = {"mass_matrix_eigval_cutoff": _between(1), "mass_matrix_gamma": _between(0)}
_OWN = {
    "nutpie": {
        "mindepth": _whole(0),
        "initial_step": _between(0),
        "step_size_jitter": _between(0, 1),
        "check_turning": _FLAG,
        "mass_matrix_switch_freq": _whole(1),
        "early_window_switch_freq": _whole(1),
        **_LOW_RANK,
    },
    "pymc": {
        "early_max_treedepth": _whole(1),
        "step_scale": _between(0),
        "adapt_step_size": _FLAG,
        "gamma": _between(0),
        "k": _between(0.5, 1),
        "t0": _between(0),
    },
}
_RANGES = _SHARED | _OWN["nutpie"] | _OWN["pymc"]

# The other ways to write an option. Each value stands for these options.
# Chains always start at scattered points, so PyMC's "jitter+" adds nothing.
_SPELLINGS: dict[str, dict[object, dict[str, object]]] = {
    "init": {"auto": {}}
    | {
        f"{jitter}adapt_{kind}": {"mass_matrix": kind}
        for jitter in ("", "jitter+")
        for kind in ("diag", "full", "low_rank")
    },
    "adaptation": {kind: {"mass_matrix": kind} for kind in ("diag", "draw_diag", "low_rank")},
    "use_grad_based_mass_matrix": {True: {}, False: {"mass_matrix": "draw_diag"}},
    "low_rank_modified_mass_matrix": {True: {"mass_matrix": "low_rank"}, False: {}},
}
# nutpie keeps the eigenvalues above this cutoff or below its inverse, which is then all of them.
_KEEPS_ALL_EIGENVALUES = 1 + 1e-6


def read_tuning(sampler: str | None, arguments: Mapping[str, object]) -> Tuning:
    """Check the options of NUTS, and give them as `sampler` takes them.

    `arguments` are those of ``fit``, with None for one that was left out. If `sampler` is None it
    is nutpie, unless an option is PyMC's alone.
    """
    options = _gather(arguments)
    if sampler is None:
        sampler = "pymc" if options.keys() & _OWN["pymc"].keys() else "nutpie"
    other = "pymc" if sampler == "nutpie" else "nutpie"
    mass_matrix = str(options.pop("mass_matrix", "diag"))
    foreign = [name for name in options if name in _OWN[other]]
    if sampler == "pymc" and mass_matrix == "low_rank":
        foreign.append("A low-rank mass matrix")
    if foreign:
        raise SpecificationError(
            f"{foreign[0]} is an option of {other}'s sampler, and this fit uses {sampler}'s. "
            f"Leave it out, or use nuts_sampler={show(other)}."
        )
    depth = cast(int, options.pop("max_treedepth", 10))
    options.setdefault("target_accept", 0.8)
    if sampler == "pymc":
        options.setdefault("early_max_treedepth", min(8, depth))
        return Tuning(sampler, mass_matrix, depth, options)
    _check_nutpie(options, mass_matrix, depth)
    if mass_matrix == "full":
        options.setdefault("mass_matrix_eigval_cutoff", _KEEPS_ALL_EIGENVALUES)
    renamed = {_NUTPIE_NAMES.get(name, name): value for name, value in options.items()}
    return Tuning(sampler, mass_matrix, depth, renamed)


def _gather(arguments: Mapping[str, object]) -> dict[str, object]:
    """Merge the arguments and the dicts among them into checked options, each under one name."""
    given: list[tuple[str, object]] = []
    for argument, value in arguments.items():
        if value is None:
            continue
        if argument not in ("nuts", "nuts_sampler_kwargs"):
            given.append((argument, value))
        elif isinstance(value, Mapping):
            valid = [*_RANGES, *_NUTPIE_NAMES.values(), *_SPELLINGS]
            check_keywords(f"{argument}=", map(str, value), valid)
            given += value.items()
        else:
            raise SpecificationError(
                f'{argument}={show(value)} must be a dict, such as {{"max_treedepth": 12}}.'
            )
    options: dict[str, object] = {}
    written: dict[str, str] = {}
    for name, value in given:
        for option, setting in _meaning(name, value).items():
            if options.setdefault(option, setting) != setting:
                raise SpecificationError(
                    f"{written[option]} and {name}={show(value)} disagree. Give one of them."
                )
            written[option] = f"{name}={show(value)}"
    return options


def _meaning(name: str, value: object) -> dict[str, object]:
    """Check one option as it was written, and give the options that it stands for."""
    if name in _SPELLINGS:
        check_option(name, value, _SPELLINGS[name])
        return _SPELLINGS[name][value]
    option = {theirs: ours for ours, theirs in _NUTPIE_NAMES.items()}.get(name, name)
    if not _RANGES[option].holds(value):
        raise SpecificationError(f"{name}={value!r} must {_RANGES[option].demand}.")
    return {option: value}


def _check_nutpie(options: Mapping[str, object], mass_matrix: str, depth: int) -> None:
    """Refuse options of nutpie that do not go together."""
    if mass_matrix.endswith("diag") and (needless := [x for x in _LOW_RANK if x in options]):
        raise SpecificationError(
            f'{needless[0]} tunes a low-rank mass matrix. Add init="adapt_low_rank", or drop it.'
        )
    least = options.get("mindepth")
    if isinstance(least, Integral) and int(least) > depth:
        raise SpecificationError(
            f"mindepth={least} is above max_treedepth={depth}. Lower it, or raise max_treedepth."
        )
