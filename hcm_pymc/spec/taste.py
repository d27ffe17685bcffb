"""The record of a random coefficient, which the analyst gives in an outcome's ``random=``."""

from dataclasses import KW_ONLY, dataclass

from hcm_pymc.errors import SpecificationError, check_option, show
from hcm_pymc.spec.records import Record, check_formula, described

# The distributions whose values all have one sign. A leading "-" makes them negative.
_ONE_SIGN = ("lognormal", "log-uniform", "censored-normal")
DISTRIBUTIONS = (
    "normal",
    "skew-normal",
    "uniform",
    "triangular",
    *(sign + name for name in _ONE_SIGN for sign in ("", "-")),
)


@dataclass(frozen=True)
class Taste(Record):
    """The distribution of a random coefficient, as a value in an outcome's ``random=``.

    The coefficient is a function of ``x = location + mean + spread * error``. The location is the
    term's own parameter, such as ``mode_coef[cost]``, and each person has an error of their own.

    ===================  =========================  ===========
    distribution         error                      coefficient
    ===================  =========================  ===========
    "normal"             standard normal            x
    "skew-normal"        skewed, mean 0 and sd 1    x
    "uniform"            uniform from -1 to 1       x
    "triangular"         triangular from -1 to 1    x
    "lognormal"          standard normal            exp(x)
    "log-uniform"        uniform from -1 to 1       exp(x)
    "censored-normal"    standard normal            max(x, 0)
    ===================  =========================  ===========

    The spread has the label ``mode_random_sd[cost]``, or ``mode_random_spread[cost]`` if the error
    is uniform or triangular.

    Parameters
    ----------
    distribution : str
        A name from the table. A "-" before one of the last three, as in "-lognormal", gives the
        negative of that coefficient.
    mean : str, optional
        A formula in columns of the person or the task, and in latents, that moves x. It has no
        constant, and its coefficients have labels such as ``mode_random_mean[cost, income]``.
        Unlike a term ``cost:income``, it cannot change the sign of a lognormal coefficient.
    within : bool, default False
        Whether x has a second error, which is drawn again for each task. It is of the same kind as
        the first, but never skewed. Its spread is ``mode_random_within_sd[cost]`` or
        ``mode_random_within_spread[cost]``.

    Examples
    --------
    Everybody dislikes cost, by an amount that depends on the trip's purpose and on income:

    >>> random = {"cost": Taste("-lognormal", mean="business + np.log(income)"), "time": "normal"}
    """

    distribution: str
    _: KW_ONLY
    mean: str | None = None
    within: bool = False

    def __post_init__(self) -> None:
        check_distribution("distribution", self.distribution)
        check_formula("mean= of a Taste", self.mean)
        check_option("within", self.within, [True, False])

    @property
    def sign(self) -> int:
        """1 if the coefficient is never negative, -1 if it is never positive, and otherwise 0."""
        if self.distribution.removeprefix("-") not in _ONE_SIGN:
            return 0
        return -1 if self.distribution.startswith("-") else 1


def check_distribution(argument: str, name: object) -> None:
    """Refuse anything but the name of a distribution of a random coefficient."""
    if not isinstance(name, str):
        raise SpecificationError(
            f'{argument}={described(name)} is not known. Name a distribution, such as "normal". '
            'In random=, it may stand in a Taste, as in hcm.Taste("-lognormal", mean="income").'
        )
    if name.startswith("-") and name[1:] in DISTRIBUTIONS[:4]:
        raise SpecificationError(
            f"{argument}={show(name)} is not known. A {name[1:]} coefficient can have either sign, "
            f'so write {show(name[1:])}. To keep it negative, use "-lognormal".'
        )
    check_option(argument, name, DISTRIBUTIONS)
