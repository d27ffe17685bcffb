"""A simulated survey after the ordinal criteria model with attitudes of Gopinath (1995).

It is data for a latent class model. A criterion is an unobserved sensitivity that a cut point
divides into low and high, and the levels of two criteria make four classes.
"""

import numpy as np
import pandas as pd

from hcm_pymc.datasets.simulated import Seed, Simulated, Simulator

# The loading of each indicator on "hurry".
_ITEMS = {"rushed": 1.2, "punctual": 1.0, "busy": 0.8}
# The slopes of each criterion, its cut point, and the coefficient at its two levels.
_CRITERIA = {
    "time": ({"hurry": 0.8, "income": 0.4}, 0.4, (-0.8, -4.0)),
    "cost": ({"income": -0.7}, 0.1, (-0.2, -1.2)),
}
_CORRELATION = -0.3  # of the errors of the two criteria
# The coefficients that are specific to each mode.
_SPECIFIC: dict[str, dict[str, float]] = {
    "bus": {},
    "rail": {"Intercept@rail": 0.3},
    "car": {"Intercept@car": 0.2, "hurry@car": 0.5},
}


def simulate_sensitivities(
    persons: int = 1000, tasks: int = 8, *, random_seed: Seed = None
) -> Simulated:
    """Simulate logit choices by people of low or high sensitivity to time, and to cost.

    An attitude, "hurry", raises the sensitivity to time. The parameters are our own.

    Parameters
    ----------
    persons : int
        The number of respondents.
    tasks : int
        The number of choices that each makes among bus, rail and car.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same survey.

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
    simulator = Simulator(random_seed, persons=persons, tasks=tasks)
    rng = simulator.rng
    person = np.repeat(np.arange(persons), tasks)  # the person of each task
    people = pd.DataFrame({"id": 1 + np.arange(persons), "children": rng.integers(0, 2, persons)})
    people["income"] = rng.standard_normal(persons).round(2)
    variables = people.assign(
        Intercept=1.0, hurry=rng.normal(simulator.index("hurry", {"children": 0.6}, people))
    )
    for name, loading in _ITEMS.items():
        people[name] = simulator.ordinal(name, {"hurry": loading}, [-0.8, 0.3, 1.3], variables)
    errors = rng.multivariate_normal(
        [0, 0], [[1, _CORRELATION], [_CORRELATION, 1]], persons, method="cholesky"
    )
    simulator.truth["membership_corr[time, cost]"], tastes = _CORRELATION, {}
    for (name, (slopes, cut, levels)), error in zip(_CRITERIA.items(), errors.T, strict=True):
        is_high = simulator.index(f"membership_{name}", slopes, variables) + error > cut
        tastes[name] = np.where(is_high, levels[1], levels[0])[person]
        simulator.truth[f"membership_{name}_cut[1]"] = cut
        simulator.truth |= {f"mode_coef[{name} | {name} {k}]": x for k, x in enumerate(levels, 1)}
    data, utilities = people.iloc[person].reset_index(drop=True), []
    for mode, slopes in _SPECIFIC.items():
        attributes = {
            "time": rng.uniform(0.2, 1.6, len(person)).round(2),
            "cost": rng.integers(1, 7, len(person)),
        }
        data = data.assign(**{f"{name}_{mode}": column for name, column in attributes.items()})
        utilities.append(
            sum(tastes[x] * attributes[x] for x in attributes)
            + simulator.index("mode", slopes, variables.iloc[person])
        )
    return simulator.result(
        data.assign(mode=np.array(list(_SPECIFIC))[rng.gumbel(utilities).argmax(axis=0)])
    )
