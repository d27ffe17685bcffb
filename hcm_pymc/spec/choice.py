"""The outcomes that have a utility for each alternative: a choice and a ranking.

A record holds the formulas of the utilities, the distribution of their errors, and the layout of
the table. A wide table has a row for each task (one choice situation), and a long table a row for
each alternative of each task. `hcm_pymc.design.readers` reads both.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

from hcm_pymc.errors import SpecificationError, check_option, listing, show
from hcm_pymc.spec.outcome_base import Outcome
from hcm_pymc.spec.records import (
    as_tuple,
    check_column,
    check_formula,
    described,
    read_dict,
    read_labels,
    set_fields,
)


@dataclass(frozen=True)
class Choice(Outcome):
    """The choice of the available alternative with the highest utility, by logit or probit.

    An alternative's utility is its constant, plus the `generic` terms, plus its `specific` terms,
    plus an error. The data may be a wide table, with a row for each task (one choice situation)::

        mode  time_bus  time_car  has_car  income
        car         40        25        1      52
        bus         30        20        0      31

    Or, with `task` and `alternative`, a long table, with a row for each alternative of each task.
    An alternative without a row is not available in that task::

        trip  mode  chosen  time  income
           1  bus        0    40      52
           1  car        1    25      52
           2  bus        1    30      31

    Parameters
    ----------
    response : str
        In a wide table, the column with the code of the chosen alternative. In a long table, the
        column that is 1 on the chosen row and 0 on the others.
    generic : str, optional
        A formula of the terms that have one coefficient for all alternatives, such as ``"time +
        cost"``. Terms may have latents, as in ``"time:hurry"``.
    specific : dict, optional
        Alternative -> a formula of the terms that are in its utility alone.
    alternatives : list or dict, optional
        The codes of the alternatives, or a dict of code -> name. The first is the base. By default,
        the codes that occur, sorted or in the order of a categorical's categories. Other arguments
        may give an alternative by its name or by its code.
    attributes : dict, optional
        In a wide table, attribute -> {alternative: column}. An alternative left out gets zero, and
        latents may take the place of the columns. A name that is neither listed here nor a column
        is looked for as ``name_alt``, ``alt_name``, ``name.alt`` and ``namealt``.
    available : dict or str, optional
        In a wide table, alternative -> its 0/1 column; one left out is always available. In a long
        table, the name of one 0/1 column.
    constants : bool, default True
        Whether each alternative but the base has a constant.
    kernel : {"logit", "probit"}, default "logit"
        Whether the errors are Gumbel or normal.
    covariance : {"iid", "diagonal", "full"}, default "iid"
        The covariance of probit errors. Under "iid" each has variance 1/2, so that a difference has
        variance 1. Under "diagonal" each alternative but the base has its own sd. Under "full" the
        differences from the base have any covariance whose first variance is 1.
    random : dict, optional
        Term -> the distribution of its coefficient over persons: a name such as "normal" or
        "-lognormal", or a `Taste`, which lists them all. The term "Intercept" gives the
        alternatives agent effects (random constants that a person keeps over their tasks), and
        "Intercept@car" gives one to that alternative alone.
    correlated : bool, default False
        Whether the random coefficients correlate with each other.
    wtp : str, optional
        The cost term, for a model in willingness-to-pay space. The other coefficients are then in
        its units: utility is ``coef[cost] * (cost + sum of wtp[term] * term)``.
    scale : str, optional
        A formula in a task's columns for the log of a factor on its utilities, such as a dummy for
        stated choices that are pooled with revealed ones.
    nests : dict, optional
        Name of a nest -> its alternatives, for a nested logit. An alternative in several nests
        makes it cross-nested, and one in none stands alone.
    task, alternative : str, optional
        The columns that name each row's task and alternative. A long table needs both.
    missing : list, optional
        Codes of the response that mean no answer, beside NaN. Such a task is left out of the
        likelihood, and the person's other answers still count.
    name : str, optional
        The outcome's name, which starts the labels of its parameters. By default, the response.
    table : str, optional
        If the data are a dict of tables and several have the response, the key of the one to read.

    Examples
    --------
    The same model for each of the two tables above:

    >>> wide = Choice("mode", "time", specific={"car": "income"}, available={"car": "has_car"})
    >>> long = Choice("chosen", "time", specific={"car": "income"}, task="trip", alternative="mode")

    A mixed logit, in which the coefficient of time varies over persons:

    >>> mixed = Choice("mode", "cost + time", random={"time": "normal"})
    """

    generic: str | None = None
    _: KW_ONLY
    specific: Mapping[Any, str | None] | None = None
    alternatives: Mapping[Any, Hashable] | Sequence[Hashable] | None = None
    attributes: Mapping[str, Mapping[Any, str]] | None = None
    available: Mapping[Any, str] | str | None = None
    constants: bool = True
    kernel: str = "logit"
    covariance: str = "iid"
    wtp: str | None = None
    scale: str | None = None
    nests: Mapping[str, Sequence[Hashable]] | None = None
    task: str | None = None
    alternative: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_formula(f"The generic terms of {show(self.label)}", self.generic)
        self._check_kernel()
        self._check_layout()
        set_fields(
            self,
            specific=read_dict(self.label, "specific", self.specific, '{"car": "time + income"}'),
        )
        for alternative, formula in (self.specific or {}).items():
            check_formula(f"specific[{show(alternative)}]", formula)
        example = '{"cost": {"bus": "fare", "car": "fuel"}}'
        attributes = read_dict(self.label, "attributes", self.attributes, example).items()
        set_fields(
            self,
            attributes={k: read_dict(self.label, "attributes", v, example) for k, v in attributes},
        )
        for name, columns in (self.attributes or {}).items():
            for alternative, column in columns.items():
                if column is not None:
                    check_column(f"attributes[{show(name)}][{show(alternative)}]", column)
        where = f"alternatives= of {show(self.label)}"
        if isinstance(self.alternatives, Mapping):
            read_labels(where, self.alternatives.values())
            set_fields(self, alternatives=dict(self.alternatives))
        elif self.alternatives is not None:
            set_fields(self, alternatives=read_labels(where, self.alternatives))

    @property
    def has_normal_error(self) -> bool:
        """Whether the kernel is probit."""
        return self.kernel == "probit"

    @property
    def availability_varies(self) -> bool:
        """Whether there are columns of availability, or a long table that may lack rows."""
        return bool(self.available or self.task)

    @property
    def layout_columns(self) -> tuple[str, ...]:
        """The response columns, and in a long table the column that names the alternatives."""
        return (*self.columns, self.alternative) if self.alternative else self.columns

    @property
    def can_be_predictor(self) -> bool:
        """Whether the table is wide, so that one value names the chosen alternative."""
        return not self.task

    def _check_response(self) -> None:
        super()._check_response()
        if not isinstance(self.response, str):
            raise SpecificationError("Choice takes one response column. Write one Choice each.")

    def _check_kernel(self) -> None:
        """Check the arguments that describe the utilities and their errors."""
        check_option("kernel", self.kernel, ["logit", "probit"])
        check_option("covariance", self.covariance, ["iid", "diagonal", "full"])
        check_option("constants", self.constants, [True, False])
        check_formula(f"scale= of {show(self.label)}", self.scale)
        if not isinstance(self.wtp, str | None):
            raise SpecificationError(
                f'wtp={described(self.wtp)} must name the cost term, as in wtp="cost".'
            )
        if self.covariance != "iid" and self.kernel == "logit":
            raise SpecificationError(
                f'covariance={show(self.covariance)} of {show(self.label)} needs kernel="probit". '
                "Under logit, nests= and random= make the alternatives correlated."
            )
        nests = read_dict(self.label, "nests", self.nests, '{"existing": ["train", "car"]}')
        set_fields(self, nests={k: read_labels(f"nests[{show(k)}]", x) for k, x in nests.items()})
        if nests and self.kernel != "logit":
            raise SpecificationError(
                f'nests= of {show(self.label)} needs kernel="logit". Change one of the two.'
            )

    def _check_layout(self) -> None:
        """Check that the arguments describe either a wide table or a long one."""
        for argument, name in (("task=", self.task), ("alternative=", self.alternative)):
            if name is not None:
                check_column(argument, name)
        if (self.task is None) != (self.alternative is None):
            raise SpecificationError(
                f"{type(self).__name__} {show(self.label)} has only one of task= and alternative=. "
                "A long table needs both, and a wide table neither."
            )
        if self.task is None:
            available = read_dict(self.label, "available", self.available, '{"car": "has_car"}')
            for alternative, column in available.items():
                check_column(f"available[{show(alternative)}]", column)
            set_fields(self, available=available)
        elif self.attributes or not isinstance(self.available, str | None):
            raise SpecificationError(
                f"{type(self).__name__} {show(self.label)} reads a long table, where an "
                "attribute is one column. "
                "Leave attributes= out, and give available= as the name of one column."
            )


@dataclass(frozen=True)
class Ranking(Choice):
    """The available alternatives in the order of their utilities: exploded logit or ranked probit.

    Rank 1 is best. Equal ranks are a tie, whose order is unknown and summed over. Alternatives
    without a rank lie below the ranks that count from the best, and above any that follow a gap and
    run to the last place. So 1, NaN, NaN, 4 gives the best and the worst. A wide table has a row
    for each task (one ranking)::

        rank_bus  rank_car  rank_bike  time_bus  time_car  time_bike
               2         1          3        40        25         55
               1       NaN        NaN        30        20         35

    A long table has a row for each alternative of each task, and one column of ranks.

    Parameters
    ----------
    response : dict or str
        In a wide table, alternative -> the column of its rank. In a long table, the column of
        ranks.
    generic : str, optional
        A formula of the terms that have one coefficient for all alternatives, such as ``"time +
        cost"``. Terms may have latents, as in ``"time:hurry"``.
    specific : dict, optional
        Alternative -> a formula of the terms that are in its utility alone.
    alternatives : list or dict, optional
        The codes of the alternatives, or a dict of code -> name. The first is the base. By default,
        the keys of `response` in a wide table, and the codes that occur in a long one.
    attributes : dict, optional
        In a wide table, attribute -> {alternative: column}. An alternative left out gets zero, and
        latents may take the place of the columns. A name that is neither listed here nor a column
        is looked for as ``name_alt``, ``alt_name``, ``name.alt`` and ``namealt``.
    available : dict or str, optional
        In a wide table, alternative -> its 0/1 column; one left out is always available. In a long
        table, the name of one 0/1 column.
    constants : bool, default True
        Whether each alternative but the base has a constant.
    kernel : {"logit", "probit"}, default "logit"
        Whether the errors are Gumbel or normal.
    covariance : {"iid", "diagonal", "full"}, default "iid"
        The covariance of probit errors. Under "iid" each has variance 1/2, so that a difference has
        variance 1. Under "diagonal" each alternative but the base has its own sd. Under "full" the
        differences from the base have any covariance whose first variance is 1.
    random : dict, optional
        Term -> the distribution of its coefficient over persons: a name such as "normal" or
        "-lognormal", or a `Taste`, which lists them all. The term "Intercept" gives the
        alternatives agent effects (random constants that a person keeps over their tasks), and
        "Intercept@car" gives one to that alternative alone.
    correlated : bool, default False
        Whether the random coefficients correlate with each other.
    wtp : str, optional
        The cost term, for a model in willingness-to-pay space. The other coefficients are then in
        its units: utility is ``coef[cost] * (cost + sum of wtp[term] * term)``.
    scale : str, optional
        A formula in a task's columns for the log of a factor on its utilities, such as a dummy for
        stated choices that are pooled with revealed ones.
    nests : None
        A ranking cannot have nests.
    task, alternative : str, optional
        The columns that name each row's task and alternative. A long table needs both.
    missing : list or dict, optional
        Codes that mean no rank, beside NaN, or column -> its codes. A task without any rank has no
        answer.
    name : str, optional
        The outcome's name, which starts the labels of its parameters. By default the response, or
        "Ranking" if that is a dict.
    table : str, optional
        If the data are a dict of tables and several have the response, the key of the one to read.

    Examples
    --------
    >>> wide = Ranking({"bus": "rank_bus", "car": "rank_car", "bike": "rank_bike"}, "time")
    >>> long = Ranking("rank", "time", task="trip", alternative="mode")
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nests:
            raise SpecificationError(
                f"Ranking {show(self.label)} cannot have nests=: a ranking splits into choices "
                'only under independent errors. Use random={"Intercept@...": "normal"} or a '
                "random dummy to make alternatives alike."
            )

    def _check_response(self) -> None:
        if self.task is not None and isinstance(self.response, str):
            return
        is_wide = self.task is None and isinstance(self.response, Mapping)
        if not is_wide or not all(isinstance(column, str) for column in self.columns):
            raise SpecificationError(
                'The response of Ranking is a dict like {"bus": "rank_bus", "car": "rank_car"} for '
                "a wide table, or one column, with task= and alternative=, for a long one. "
                f"It is not {described(self.response)}."
            )
        if len(set(self.columns)) < max(len(self.columns), 2):
            raise SpecificationError(
                f"The response of Ranking has the columns {listing(self.columns)}. It needs two "
                "alternatives or more, each with a column of its own."
            )
        assert isinstance(self.response, Mapping)
        set_fields(self, response=dict(self.response))

    @property
    def can_be_predictor(self) -> bool:
        """Never, since the answer is a rank for each alternative."""
        return False

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns of ranks."""
        response = self.response
        return as_tuple(response.values() if isinstance(response, Mapping) else response)

    @property
    def label(self) -> str:
        """The outcome's name in the model, which starts the labels of its parameters."""
        return self.name or (self.response if isinstance(self.response, str) else "Ranking")

    def split(self) -> list[Self]:
        """Give the ranking whole, since all its columns make one outcome."""
        return [self]
