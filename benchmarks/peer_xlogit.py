"""The panel mixed logit of `benchmarks.peers` in xlogit, on the table in the working folder."""

import json
import sys
from typing import Any

import numpy as np
import pandas as pd
from xlogit import MixedLogit

MODES = ["train", "sm", "car"]


def run(draws: int) -> dict[str, Any]:
    """Fit on so many Halton draws, and give the estimates under this library's labels."""
    table = pd.read_csv("swissmetro.csv")
    tasks, mode = np.repeat(np.arange(len(table)), 3), np.tile(np.arange(3), len(table))
    columns = {x: table[[f"{x}_{m}" for m in MODES]].to_numpy().ravel() for x in ("time", "cost")}
    # xlogit cannot fix a mean, so all three constants have one, and their differences count.
    columns |= {name: 1.0 * (mode == k) for k, name in enumerate(MODES)}
    model = MixedLogit()
    model.fit(
        np.column_stack(list(columns.values())),
        table["CHOICE"].to_numpy()[tasks] == mode + 1,
        list(columns),
        mode,
        tasks,
        dict.fromkeys(["time", *MODES], "n"),
        avail=table[[f"{m.upper()}_AV" for m in MODES]].to_numpy().ravel(),
        panels=table["ID"].to_numpy()[tasks],
        n_draws=draws,
        batch_size=min(draws, 500),
        optim_method="L-BFGS-B",
        mnl_init=False,
        skip_std_errs=True,
        verbose=0,
    )
    found = dict(zip(model.coeff_names, model.coeff_, strict=True))
    term = {"time": "time"} | {m: f"Intercept@{m}" for m in MODES}
    estimates = {f"CHOICE_coef[{x}]": found[x] for x in ("time", "cost")}
    estimates |= {f"CHOICE_coef[{term[m]}]": found[m] - found["sm"] for m in ("train", "car")}
    estimates |= {f"CHOICE_random_sd[{term[x]}]": abs(found[f"sd.{x}"]) for x in term}
    return {"loglik": model.loglikelihood, "estimates": estimates}


if __name__ == "__main__":
    print(json.dumps(run(10 if "rehearsal" in sys.argv else int(sys.argv[1]))))
