"""One survey and one model by each builder, which can be written in several equivalent ways."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from hypothesis import strategies as st

import hcm_pymc as hcm

MODES, COMFORT, REGIONS = ["bus", "car", "rail"], ["low", "mid", "top"], ["east", "north", "west"]
ITEMS = ["q1", "q2", "q3"]
# Between two letters, so that no name starts or ends with a space. No name may hold "/" or "::".
MARKS = st.text("[](){}@#,.:|+-*~=^ '\"%$&_\\<é中1", min_size=1, max_size=4).filter(
    lambda x: "::" not in x
)


def survey(builder, seed=0):
    """A row for each task. The bus and the train have one fare."""
    persons, tasks = (260, 1) if builder in ("GHDM", "SpatialGOR") else (110, 4)
    rng, who = np.random.default_rng(seed), np.repeat(np.arange(persons), tasks)
    people = pd.DataFrame(rng.uniform(0, 1000, (persons, 2)), columns=["x", "y"])
    people["id"], people["male"] = np.arange(persons), rng.integers(0, 2, persons)
    people["income"], people["price"] = rng.gamma(4, 0.5, (2, persons))
    people["region"] = rng.choice(REGIONS, persons)
    causes = 0.8 * np.log(people.income) + 0.6 * (people.region == "west") - 0.5 * people.male
    green = rng.normal(causes)
    for item in ITEMS:
        people[item] = 1 + np.searchsorted([-0.3, 1.0], rng.normal(green))
    people["level"] = np.searchsorted([-1.2, 0.2], rng.normal(0.6 * green - 0.4 * people.price))
    data = people.iloc[who].reset_index(drop=True).assign(task=np.arange(len(who)))
    data["fare"], data["fuel"] = rng.uniform(0.5, 3, (2, len(who)))
    time, comfort = rng.uniform(0.5, 4, (len(who), 3)), rng.integers(0, 3, (len(who), 3))
    hurry = np.where(rng.logistic(green) > 0.5, 3.0, 0.4)[who, None]
    utility = 0.5 * comfort - hurry * np.log(time) - data[["fare", "fuel", "fare"]].to_numpy()
    utility[:, 1] += 0.4 * data.male - 0.6 * green[who]
    for j, mode in enumerate(MODES):
        data[f"time {mode}"], data[f"comfort {mode}"] = time[:, j], np.array(COMFORT)[comfort[:, j]]
    return data.assign(mode=np.array(MODES)[rng.gumbel(utility).argmax(axis=1)])


@dataclass(frozen=True)
class Way:
    """How the table and the model are written. `marks` goes into every name and level."""

    is_long: bool = False
    has_dummies: bool = False
    has_logs: bool = False
    is_copied: bool = False
    marks: str = ""

    def name(self, plain):
        return f"{plain}{self.marks}z" if self.marks else plain

    def quoted(self, plain):
        return f"`{self.name(plain)}`" if self.marks else plain

    def _factor(self, plain, levels):
        each = [f"{plain}_{x}" for x in levels[1:]] if self.has_dummies else [plain]
        return " + ".join(map(self.quoted, each))

    def _log(self, plain):
        return self.quoted(f"log_{plain}") if self.has_logs else f"np.log({self.quoted(plain)})"

    def _columns(self, plain, values, levels=()):
        """Give the columns of a factor, or of a variable that enters by its log."""
        if not levels:
            return {f"log_{plain}": np.log(values)} if self.has_logs else {plain: values}
        if self.has_dummies:
            return {f"{plain}_{x}": 1 * (values == x) for x in levels[1:]}
        return {plain: pd.Categorical(values.map(self.name), [*map(self.name, levels)])}

    def _attributes(self, data, mode):
        return {
            "cost": data["fuel" if mode == "car" else "fare"],
            **self._columns("time", data[f"time {mode}"]),
            **self._columns("comfort", data[f"comfort {mode}"], COMFORT),
        }

    def _source(self, attribute, mode):
        is_shared = attribute == "cost" and mode == "rail" and not self.is_copied
        return self.name(f"{attribute} {'bus' if is_shared else mode}")

    def table(self, builder, data):
        own = data[["id", "task", "x", "y", "male", "price", "level", *ITEMS]].assign(
            **self._columns("income", data.income), **self._columns("region", data.region, REGIONS)
        )
        if builder == "SpatialGOR":
            return own.rename(columns=self.name)
        if self.is_long:
            rows = [
                own.assign(option=self.name(x), mode=data["mode"] == x, **self._attributes(data, x))
                for x in MODES
            ]
            rows = pd.concat(rows).sort_values("task", kind="stable")
            return rows.reset_index(drop=True).rename(columns=self.name)
        columns = {
            self._source(k, mode): x
            for mode in MODES
            for k, x in self._attributes(data, mode).items()
        }
        own = own.assign(mode=data["mode"].map(self.name))
        return own.rename(columns=self.name).assign(**columns)

    def _choice(self, data, car, **others):
        name = self.name
        if self.is_long:
            others |= {"task": name("task"), "alternative": name("option")}
        else:
            others["attributes"] = {
                name(k): {name(mode): self._source(k, mode) for mode in MODES}
                for k in self._attributes(data, "bus")
            }
        return hcm.Choice(
            name("mode"),
            f"{self.quoted('cost')} + {self._log('time')} + {self._factor('comfort', COMFORT)}",
            specific={name("car"): " + ".join(map(self.quoted, car))},
            alternatives=[*map(name, MODES)],
            **others,
        )

    def model(self, builder, data):
        name, quoted, table = self.name, self.quoted, self.table(builder, data)
        causes = f"{quoted('male')} + {self._log('income')} + {self._factor('region', REGIONS)}"
        common = {"person": name("id")}
        attitude = common | {
            "latents": {name("green"): causes},
            "indicators": hcm.Ordinal([*map(name, ITEMS)], quoted("green")),
        }
        if builder == "ChoiceModel":
            choice = self._choice(data, ["male"], random={name("cost"): "-lognormal"})
            return hcm.ChoiceModel(table, choice, **common)
        if builder == "ICLV":
            return hcm.ICLV(table, choice=self._choice(data, ["male", "green"]), **attitude)
        if builder == "LatentClass":
            comfort = [f"comfort_{x}" for x in COMFORT[1:]] if self.has_dummies else ["comfort"]
            return hcm.LatentClass(
                table,
                self._choice(data, ["male"]),
                classes=[name("first"), name("second")],
                membership=hcm.LogitMembership(causes),
                shared=["Intercept", *map(name, ["male", "cost", *comfort])],
                **common,
            )
        if builder == "GHDM":
            level = hcm.Ordinal(name("level"), f"{quoted('green')} + {quoted('price')}")
            choice = self._choice(data, ["male", "green", "level"], kernel="probit")
            return hcm.GHDM(table, outcomes=[level, choice], **attitude)
        return hcm.SpatialGOR(
            table,
            hcm.Ordinal(name("level"), f"{quoted('price')} + {causes}", thresholds=quoted("male")),
            coordinates=[name("x"), name("y")],
            spatial_weights=hcm.Nearest(5),
            **common,
        )

    def level(self, plain, level):
        """Name the term of one level of a factor."""
        if self.has_dummies:
            return self.name(f"{plain}_{level}")
        return f"{self.name(plain)}[T.{self.name(level)}]"


PLAIN, EVERY_CHANGE = Way(), Way(True, True, True, True, " [a@b], #1.")
WAYS = st.builds(Way, st.booleans(), st.booleans(), st.booleans(), st.booleans(), MARKS)
