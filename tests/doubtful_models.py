"""Small models of doubtful tables, which the first release took and which are now read otherwise.

Run under that release, this file wrote the fits in tests/results/saved/format1/doubtful.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import hcm_pymc as hcm

ROWS = 120


def table():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(ROWS) // 3, "x": rng.normal(size=ROWS).round(2)})
    data["y"] = 1 * (data.x + rng.normal(size=ROWS) > 0)
    for name in ("a", "b", "c", "d", "mode", "level"):
        data[name] = rng.integers(0, 3, ROWS)
    return data


def written(column, *labels):
    return column.map(dict(enumerate(labels)))


def levels():
    """Blank, invisible and Unicode levels, a space after the separator, and a padded id."""
    data = table()
    tasks = data[["x", "y"]].assign(
        id=data.id.astype(str).where(data.index != 0, "000"),
        a=written(data.a, "town", " ", "city"),
        b=written(data.b, "bus", "bus\u200b", "car"),
        c=written(data.c, "\u22121", "\u22122", "3"),
        **{" d": written(data.d, " low", " mid", " NA")},
    )
    people = pd.DataFrame({"id": tasks.id.unique()})
    people["home"] = np.where(people.index % 2, "flat", " ")
    outcome = hcm.Binary("y", "x + a + b + c + d + home")
    return {"tasks": tasks, "people": people}, [outcome], "id"


def answers():
    """A blank alternative, a blank ordered category, missing= as a dict, and rounded ids."""
    data = table()[["id", "x", "mode", "level"]]
    data = data.assign(
        id=data.id + 1e17,
        mode=written(data["mode"], "bus", "car", " "),
        level=pd.Categorical.from_codes(data.level, [" ", "low", "high"], ordered=True),
    )
    choice = hcm.Choice("mode", specific={"car": "x"})
    return data, [choice, hcm.Ordinal("level", "x", missing={"level": ["low"]})], "id"


def ids():
    """The ids 0 and "0", which change the persons but neither a label nor the likelihood."""
    data = table()[["id", "x", "y"]]
    data = data.assign(id=data.id.astype(object).where(data.index != 0, "0"))
    return data, [hcm.Binary("y", "x")], "id"


def ranks():
    """The best and the worst of four, with blanks between them."""
    utilities = np.random.default_rng(0).gumbel(size=(ROWS, 4)) + 0.3 * np.arange(4)
    data = pd.DataFrame(utilities, columns=[*"abcd"]).rank(axis=1)
    return data.where(data.isin([1, 4])), [hcm.Ranking({x: x for x in data}, name="rank")], None


def placeholders():
    """A dash among prices, alternatives that look alike, and a code in missing= for a label."""
    data = table()
    data = data[["x"]].assign(
        mode=written(data["mode"], "bus", "bus\u200b", "none"),
        first=data.a,
        second=data.b,
        third="-",
        level=pd.Categorical.from_codes(data.level, ["No", "Yes", "Don't know"], ordered=True),
    )
    price = {"bus": "first", "bus\u200b": "second", "none": "third"}
    choice = hcm.Choice("mode", "price", attributes={"price": price}, constants=False)
    return data, [choice, hcm.Ordinal("level", "x", missing=[99])], None


def model(name):
    data, outcomes, person = globals()[name]()
    return hcm.ChoiceModel(data, outcomes, person=person)


def results(fit, name):
    predicted = fit.predict(outcome=globals()[name]()[1][0].label)
    return {
        "labels": fit.params.index.tolist(),
        "summary": fit.summary().to_numpy(dtype=float).ravel().tolist(),
        "predict": predicted.head(5).to_numpy().ravel().tolist(),
        "loglik": fit.model.loglik(fit.params),
        "model": repr(fit.model),
    }


if __name__ == "__main__":
    for name in ("levels", "answers", "ids", "ranks", "placeholders"):
        fit = model(name).fit("map", draws=20, random_seed=1, progressbar=False)
        fit.save(Path(sys.argv[1], f"{name}.nc"))
        Path(sys.argv[1], f"{name}.json").write_text(json.dumps(results(fit, name)) + "\n")
