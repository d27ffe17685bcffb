"""A small survey with answers of every type, and the means to evaluate a generative model."""

import warnings

import numpy as np
import pandas as pd
import pytensor

import hcm_pymc as hcm

PYTHON = pytensor.compile.mode.Mode(linker="py", optimizer="merge")
MODES = ["bus", "car", "walk", "bike"]
RANKS = {x: f"rank_{x}" for x in MODES}


def survey(persons=60, tasks=1, seed=0):
    rng, who = np.random.default_rng(seed), np.repeat(np.arange(persons), tasks)
    people = pd.DataFrame({"age": rng.normal(size=persons), "male": rng.integers(0, 2, persons)})
    people = people.assign(id=100 + people.index, w=rng.uniform(0.5, 2, persons))
    green = rng.normal(0.5 * people.age)
    for k in (1, 2, 3):
        people[f"q{k}"] = np.digitize(rng.normal(green), [-0.6, 0.6])
        people[f"x{k}"] = rng.normal(green)
    people["score"], people["gappy"] = green, np.where(rng.random(persons) < 0.2, np.nan, people.q1)
    people["gappy_score"] = people.score + 0 * people.gappy
    data, rows = people.iloc[who].reset_index(drop=True), len(who)
    data["has_car"], data["z"] = 1 * (rng.random(rows) < 0.8), rng.normal(size=rows)
    cost, time = rng.uniform(0.5, 3, (2, rows, 4)).round(1)
    utility = rng.gumbel(-0.7 * cost - 0.5 * time)
    utility[:, 1] += np.where(data.has_car, 0.5 - 0.5 * green[who], -np.inf)
    ranks = 1.0 + np.argsort(np.argsort(-utility, axis=1), axis=1)
    ranks[data.has_car == 0, 1] = np.nan
    # A quarter each are complete, have the top two, tie the middle, and tie the top two.
    kind = (np.arange(rows) % 4)[:, None]
    ranks[(kind % 2 == 1) & (ranks > 2)] = np.nan
    ranks[(kind == 2) & (ranks == 3)], ranks[(kind == 3) & (ranks == 2)] = 2, 1
    for j, mode in enumerate(MODES):
        data[f"cost_{mode}"], data[f"time_{mode}"], data[RANKS[mode]] = (
            cost[:, j],
            time[:, j],
            ranks[:, j],
        )
    data["mode"], data["usual"] = np.array(MODES)[utility.argmax(axis=1)], rng.choice(MODES, rows)
    data["trips"] = rng.poisson(np.exp(0.5 + 0.4 * green[who]))
    data["hours"] = np.clip(rng.normal(1 + green[who]), 0, 2.5)
    data["yes"] = 1 * (rng.normal(green[who] + data.z) > 0)
    return data


def choice(car="male", **others):
    options = {"alternatives": MODES, "available": {"car": "has_car"}, **others}
    return hcm.Choice("mode", "cost + time", specific={"car": car}, **options)


def ranking(car="male", **others):
    options = {"available": {"car": "has_car"}, "name": "order", **others}
    return hcm.Ranking(RANKS, "cost + time", specific={"car": car}, **options)


def quietly(make):
    """Make a model and its generative form, without the warnings that so few persons bring."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hcm.HCMWarning)
        model = make()
        return model, model.build(form="generative")


class Evaluated:
    """A generative model at random values of its parameters, as a function of its errors.

    `params` has those values by label. `errors` names the variables that are no parameters.
    """

    def __init__(self, model, built, spread=0.3):
        self.model, self.built, rng = model, built, np.random.default_rng(1)
        blocks = [x for x in model.core.parameters.blocks if x.variable in built.named_vars]
        tensors = built.replace_rvs_by_values([built[x.variable] for x in blocks])
        read = {x.name for x in pytensor.graph.traversal.ancestors(tensors)}
        self.errors = [x.name for x in built.free_RVs if built.rvs_to_values[x].name not in read]
        self.point = {
            x.name: rng.normal(0, spread, built.values_to_rvs[x].shape.eval(mode=PYTHON))
            for x in built.value_vars
        }
        self.params = dict(model.core.parameters.fixed)
        for block, value in zip(blocks, self.function(tensors)(), strict=True):
            self.params |= dict(zip(block.labels, np.ravel(value), strict=True))
        self._logps = self.function(built.logp(built.observed_RVs, sum=False))

    def function(self, outputs):
        """Compile some tensors as a function of errors by name. The others stay as they are."""
        inputs = self.built.value_vars
        compiled = pytensor.function(inputs, outputs, mode=PYTHON, on_unused_input="ignore")

        def at(**errors):
            point = dict(self.point)
            for name, x in errors.items():
                value = self.built.rvs_to_values[self.built[name]].name
                x = np.log(x) if value.endswith("log__") else x
                point[value] = np.broadcast_to(x, point[value].shape)
            return compiled(*(point[x.name] for x in inputs))

        return at

    def by_person(self, **errors):
        """Give the log-density of each person's answers."""
        design = self.model.core.design
        total = np.zeros(len(design.weights))
        for node, logp in zip(self.built.observed_RVs, self._logps(**errors), strict=True):
            equation = design.equations[node.name]
            np.add.at(total, equation.person[equation.answered], logp)
        return total

    def integrated(self, nodes):
        """Integrate all the errors out, by a product rule with `nodes` for each."""
        x, w = np.polynomial.hermite_e.hermegauss(nodes)
        t, v = np.polynomial.legendre.leggauss(nodes)
        normal, half = (x, w / w.sum()), (2.6 * (t + 1), v * np.exp(-((2.6 * (t + 1)) ** 2) / 2))
        shapes = {x: self.built[x].shape.eval(mode=PYTHON)[1:] for x in self.errors}
        axes = [x for x, shape in shapes.items() for _ in range(int(np.prod(shape)))]
        rules = [(half[0], half[1] / half[1].sum()) if "half" in x else normal for x in axes]
        total = -np.inf
        for place in np.ndindex(*[nodes] * len(axes)):
            values, weights = np.reshape(
                [(x[k], w[k]) for (x, w), k in zip(rules, place, strict=True)], (-1, 2)
            ).T
            errors = {x: values[np.array(axes) == x].reshape(y) for x, y in shapes.items()}
            total = np.logaddexp(total, self.by_person(**errors) + np.log(weights).sum())
        return total.sum()
