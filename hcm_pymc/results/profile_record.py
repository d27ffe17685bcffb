"""The record that `Fit.profile` returns, and how it prints."""

import html
import math
from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """The profile of one parameter, as `Fit.profile` gives it.

    Attributes
    ----------
    label : str
    estimate : float
        The parameter's value in the fit.
    interval : (float, float)
        The values at which the statistic reaches `critical`, or the limits that come first.
    reaches_limit : (bool, bool)
        Whether each end is such a limit: a bound, the edge of the parameter's range, infinity, or
        after a warning, the last value at which latents and classes keep their meaning.
    prob, critical : float
        The probability that the interval covers, and the quantile of the chi-square for it. For one
        of several skews it is higher, as in the summary, since the search picks their direction.
    table : DataFrame
        A row for each value at which the parameter was held. It has the highest `loglik` there (for
        "map", `log_posterior`), the `statistic`, and the `p_value` of the test of that value.
    parameters : DataFrame
        For the same rows, all the parameters at that highest point.
    inflation : float
        Twice the drop is divided by this to give the statistic. It is 1 for classical standard
        errors of a full likelihood, and otherwise the sandwich's variance over the Hessian's.
    higher : dict or None
        The parameters at a point that is higher than the fit's, if the profile met one.
    """

    label: str
    estimate: float
    interval: tuple[float, float]
    reaches_limit: tuple[bool, bool]
    prob: float
    critical: float
    table: pd.DataFrame
    parameters: pd.DataFrame
    inflation: float
    higher: dict[str, float] | None

    def _heading(self) -> list[str]:
        lower, upper = self.interval
        lines = [
            f"Profile of {self.label}: estimate {self.estimate:.4g}, "
            f"{100 * self.prob:g}% interval {lower:.4g} to {upper:.4g}"
        ]
        ends = zip(("lower", "upper"), self.interval, self.reaches_limit, strict=True)
        for side, end, is_limit in ends:
            if is_limit and math.isinf(end):
                lines.append(f"The data put no {side} limit on it.")
            elif is_limit:
                lines.append(f"The interval reaches the {side} limit of {end:.4g}.")
        if self.inflation != 1:
            lines.append(f"The sandwich divides twice the drop by {self.inflation:.3g}.")
        if self.higher:
            lines.append("The fit is not the highest maximum: refit with starts=profile.higher.")
        return lines

    def __repr__(self) -> str:
        return "\n".join([*self._heading(), self.table.round(4).to_string()])

    def _repr_html_(self) -> str:
        heading = "<br>".join(map(html.escape, self._heading()))
        return f"<p>{heading}</p>{self.table.round(4).to_html()}"
