"""The Swissmetro survey of stated choices among train, car and a proposed maglev."""

import pandas as pd

from hcm_pymc.datasets.bundled import read_bundled


def load_swissmetro(all_purposes: bool = False) -> pd.DataFrame:
    """Load 6,768 stated choices by 752 commuters and business travellers.

    The survey was made in Switzerland in 1998 (Bierlaire, Axhausen and Abay 2001), and is
    distributed with Biogeme. Tasks with no recorded choice are left out.

    Parameters
    ----------
    all_purposes : bool
        Whether to keep trips of every purpose, 10,719 tasks in all. Most published models do not.

    Returns
    -------
    DataFrame
        Every original column. ``ID`` is the person; ``CHOICE`` is 1 (train), 2 (Swissmetro) or
        3 (car); ``TRAIN_AV``, ``SM_AV`` and ``CAR_AV`` say which were offered. Added to them are
        ``time_train``, ``time_sm`` and ``time_car`` in hundreds of minutes, and ``cost_train``,
        ``cost_sm`` and ``cost_car`` in hundreds of francs. Train and Swissmetro cost nothing to
        those with a season ticket (``GA``).

    Examples
    --------
    >>> len(load_swissmetro()), len(load_swissmetro(all_purposes=True))
    (6768, 10719)
    """
    raw = read_bundled("swissmetro")
    kept = (raw["CHOICE"] != 0) & (raw["PURPOSE"].isin([1, 3]) | all_purposes)
    tasks = raw[kept].reset_index(drop=True)
    for mode in ("train", "sm", "car"):
        pays = 1 if mode == "car" else tasks["GA"] == 0
        tasks[f"time_{mode}"] = tasks[f"{mode.upper()}_TT"] / 100
        tasks[f"cost_{mode}"] = tasks[f"{mode.upper()}_CO"] * pays / 100
    return tasks
