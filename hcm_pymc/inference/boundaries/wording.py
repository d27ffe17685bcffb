"""What each kind of boundary means and what to do about it, in the words of the printed fit."""

from collections.abc import Iterable

from hcm_pymc.inference.boundaries.record import Boundary, Limit, Wording


def _singular(of: str, advice: str) -> Wording:
    return Wording(
        "singular covariance",
        f"The covariance of {of} is singular in {{}}: one of them is an exact combination of the "
        f'others, as with a correlation of 1 or -1. {advice}, or use "map", whose prior keeps the '
        "matrix regular.",
    )


SINGULAR_PROBIT = _singular(
    "the probit errors", 'The data support a simpler one. Try covariance="diagonal" or "iid"'
)
SINGULAR_LATENTS = _singular(
    "the latents", "The data do not tell them apart. Merge two latents, add indicators"
)
SINGULAR_TASTES = _singular(
    "the random coefficients", "Make fewer of them random, leave out their correlations"
)
SINGULAR_CRITERIA = _singular(
    "the criteria of membership", "Merge two criteria, pass correlated=False"
)
SINGULAR_ERRORS = _singular("the correlated errors", "Take a pair out of correlate=")

SKEW = Wording(
    "skew",
    "The skew {} is at its limit, where the distribution is half normal. The data want at least "
    "as much skewness as a skew-normal can have, which is common with few indicators. Judge it by "
    'its profile or by a likelihood ratio test. More indicators, or "map", keep it inside.',
)
SKEW_WITH_CORRELATIONS = Wording(
    "skew",
    "The skews {} are at the limit that the correlations leave them: one combination of the "
    "variables is half normal. That is common with few indicators. Judge the skews by their "
    'profiles or by a likelihood ratio test. More indicators, or "map", keep them inside.',
)

TASTE_SD = Wording(
    "variance",
    "{} is 0. The data show no variation in that taste, so take it out of random=.",
)
_HEYWOOD = (
    "the latents explain that answer without error (a Heywood case). Add indicators, check the "
    'formulas, fix the sd at a plausible value, or use "map".'
)
ERROR_SD = Wording("variance", f"{{}} is 0: {_HEYWOOD}")
NARROW_SD = Wording(
    "variance", f"{{}} tends to 0, and is held where quadrature can still resolve it: {_HEYWOOD}"
)
UTILITY_SD = Wording(
    "variance",
    "{} is 0: the error variance of that alternative vanishes beside the others'. The data "
    'support a simpler covariance. Try covariance="iid", fix the sd, or use "map".',
)
_ONLY_RATIOS = (
    "grow together without limit. Only their ratios are estimated, and the largest is held"
)
BASE_VARIANCE = Wording(
    "variance",
    "The error variance of {} vanishes. It sets the scale, so the outcome's other sds and its "
    f"coefficients {_ONLY_RATIOS}. List the alternatives in another order to get finite values, "
    'try covariance="iid", or use "map".',
)
OWN_ERROR = Wording(
    "variance",
    "The error variance of {} vanishes: latents or random coefficients decide its answers (a "
    f"Heywood case). That error sets the scale, so the outcome's parameters {_ONLY_RATIOS}. "
    'Add indicators or tasks, fix a loading, or use "map".',
)
EFFECTS = Wording(
    "variance",
    '{} is at its bound. The data support a simpler model; "nuts" tells how far from the bound it '
    "may still be.",
)
SINGULAR_EFFECTS = EFFECTS._replace(kind="singular covariance")

RESPONSE = Wording(
    "response probability",
    "The response probability is 0 for {}. That is common with latent classes, and makes some "
    "constants or cut points infinite or equal. Read the probabilities from class_responses(), "
    'or use "map" for finite values.',
)
DISPERSION = Wording(
    "dispersion", '{} is 0: the counts vary no more than Poisson ones. Use family="poisson".'
)
ALLOCATION = Wording(
    "bound",
    "{} leaves an alternative no share in one of its nests. Take it out of that nest.",
)
PRIOR_SUPPORT = Wording(
    "bound", "{} is at the end of what its prior allows. Widen the prior if that is not meant."
)
END_OF_RANGE = Wording(
    "bound", '{} is at the end of its range. Fix it there, simplify the model, or use "nuts".'
)


def on_bound(label: str, subject: str, bound: float) -> Boundary:
    """Describe a parameter that is on one of the analyst's bounds."""
    return Boundary("bound", (label,), f"{subject} is on its bound of {bound:g}.")


def described(limits: Iterable[Limit]) -> list[Boundary]:
    """Make one boundary of all the limits that have the same wording."""
    alike: dict[Wording, list[Limit]] = {}
    for limit in limits:
        alike.setdefault(limit.wording, []).append(limit)
    return [
        Boundary(
            wording.kind,
            tuple(dict.fromkeys(label for x in own for label in x.labels)),
            wording.template.format(", ".join(dict.fromkeys(x.subject for x in own))),
        )
        for wording, own in alike.items()
    ]
