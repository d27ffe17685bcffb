"""Biogeme's elasticities and values of time on Swissmetro, which the tests quote.

Run ``python -m benchmarks.peer_effects`` with the extra "peers". The model is a nested logit with
the log of time.
"""

import contextlib
import json
import tempfile

import numpy as np
from biogeme import expressions as ex
from biogeme import models, nests
from biogeme.biogeme import BIOGEME
from biogeme.database import Database
from biogeme.parameters import Parameters

import hcm_pymc as hcm

MODES = {2: "sm", 1: "train", 3: "car"}


def main() -> None:
    """Print the aggregate elasticities in each mode's time, and the quantiles of its value."""
    table = hcm.datasets.load_swissmetro()
    table = table[table["CAR_AV"] == 1].select_dtypes("number").reset_index(drop=True)
    b = {name: ex.Beta(name, 0, None, None, 0) for name in ("time", "cost", "train", "car")}
    utilities = {
        code: b.get(x, 0)
        + b["time"] * ex.log(ex.Variable(f"time_{x}"))
        + b["cost"] * ex.Variable(f"cost_{x}")
        for code, x in MODES.items()
    }
    existing = nests.OneNestForNestedLogit(ex.Beta("mu", 1.5, 1, 10, 0), [1, 3], "existing")
    nesting = nests.NestsForNestedLogit(list(MODES), (existing,))
    quiet = {"generate_html": False, "generate_yaml": False, "save_iterations": False}
    chosen = models.lognested(utilities, None, nesting, ex.Variable("CHOICE"))
    fit = BIOGEME(Database("sm", table), chosen, parameters=Parameters(), **quiet).estimate()
    asked = {x: models.nested(utilities, None, nesting, code) for code, x in MODES.items()}
    for code, x in MODES.items():
        time = ex.Variable(f"time_{x}")
        asked |= {f"{x} {y}": ex.Derive(asked[y], f"time_{x}") * time for y in MODES.values()}
        slopes = [ex.Derive(utilities[code], f"{name}_{x}") for name in ("time", "cost")]
        asked[f"value {x}"] = slopes[0] / slopes[1]
    own = BIOGEME(Database("sm", table), asked, parameters=Parameters(), **quiet)
    found, modes = own.simulate(fit.get_beta_values()), MODES.values()
    each = [[found[f"{x} {y}"].sum() / found[y].sum() for y in modes] for x in modes]
    values = [
        np.quantile(found[f"value {x}"], [0.5, 0.1, 0.9], method="inverted_cdf").tolist()
        for x in modes
    ]
    print(json.dumps({"loglik": fit.final_log_likelihood, "elasticities": each, "wtp": values}))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        main()
