"""A survey after the ordinal criteria model with attitudes of Gopinath (1995)."""

from typing import Any

import numpy as np
import pandas as pd

from hcm_pymc.datasets.simulated import Draws, Simulated

_ITEMS = {"rushed": 1.2, "punctual": 1.0, "busy": 0.8}
# The slopes of each criterion, its cut point, and the coefficient at its two levels.
_CRITERIA = {
    "time": ({"hurry": 0.8, "income": 0.4}, 0.4, (-0.8, -4.0)),
    "cost": ({"income": -0.7}, 0.1, (-0.2, -1.2)),
}
_CORRELATION = -0.3
_OWN: dict[str, dict[str, float]] = {
    "bus": {},
    "rail": {"Intercept@rail": 0.3},
    "car": {"Intercept@car": 0.2, "hurry@car": 0.5},
}


def simulate_sensitivities(
    persons: int = 1000, tasks: int = 8, *, random_seed: Any = None
) -> Simulated:
    """Simulate logit choices by people of low or high sensitivity to time, and to cost.

    An attitude, "hurry", raises the first. The parameters are our own.

    Returns
    -------
    data : DataFrame
        A row a task, with attributes such as "time_bus" and the chosen "mode".
    truth : Series
        The parameters of ``models/sensitivity_classes.py``.

    Examples
    --------
    >>> simulate_sensitivities(100, random_seed=1).data.shape
    (800, 13)
    """
    draws = Draws(random_seed, persons=persons, tasks=tasks)
    rng, who = draws.rng, np.repeat(np.arange(persons), tasks)
    people = pd.DataFrame({"id": 1 + np.arange(persons), "children": rng.integers(0, 2, persons)})
    people["income"] = rng.standard_normal(persons).round(2)
    known = people.assign(
        Intercept=1.0, hurry=rng.normal(draws.index("hurry", {"children": 0.6}, people))
    )
    for name, loading in _ITEMS.items():
        people[name] = draws.ordinal(name, {"hurry": loading}, [-0.8, 0.3, 1.3], known)
    errors = rng.multivariate_normal(
        [0, 0], [[1, _CORRELATION], [_CORRELATION, 1]], persons, method="cholesky"
    )
    draws.truth["membership_corr[time, cost]"], tastes = _CORRELATION, {}
    for (name, (slopes, cut, levels)), error in zip(_CRITERIA.items(), errors.T, strict=True):
        is_high = draws.index(f"membership_{name}", slopes, known) + error > cut
        tastes[name] = np.where(is_high, levels[1], levels[0])[who]
        draws.truth[f"membership_{name}_cut[1]"] = cut
        draws.truth |= {f"mode_coef[{name} | {name} {k}]": x for k, x in enumerate(levels, 1)}
    data, utilities = people.iloc[who].reset_index(drop=True), []
    for mode, slopes in _OWN.items():
        own = {
            "time": rng.uniform(0.2, 1.6, len(who)).round(2),
            "cost": rng.integers(1, 7, len(who)),
        }
        data = data.assign(**{f"{name}_{mode}": column for name, column in own.items()})
        utilities.append(
            sum(tastes[x] * own[x] for x in own) + draws.index("mode", slopes, known.iloc[who])
        )
    return draws.result(
        data.assign(mode=np.array(list(_OWN))[rng.gumbel(utilities).argmax(axis=0)])
    )
