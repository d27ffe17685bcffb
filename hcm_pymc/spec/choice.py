"""A choice among alternatives, and the layout of the table that records it."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from hcm_pymc.errors import SpecificationError, check_option, show, unavailable
from hcm_pymc.spec.outcomes import Outcome, as_tuple, check_formula


@dataclass(frozen=True)
class Choice(Outcome):
    """The choice of the available alternative with the highest utility.

    Parameters
    ----------
    response : str
        Wide table: the column with the chosen alternative. Long table: the 0/1 column.
    generic : str, optional
        Terms with one coefficient for all alternatives.
    specific : dict, optional
        Alternative -> terms of its utility alone.
    alternatives : list or dict, optional
        The codes, or code -> name. The first is the base. By default, those that occur, sorted.
    attributes : dict, optional
        Wide table: attribute -> {alternative: column}. An alternative left out gets zero.
        An attribute not listed is looked for as ``name_alt``, ``alt_name``, ``name.alt``
        and ``namealt``.
    available : dict or str, optional
        Wide table: alternative -> 0/1 column. Long table: one 0/1 column.
    constants : bool
        Whether each alternative but the base has a constant.
    kernel : {"probit"}
        The distribution of the errors. It must be given: the default, "logit", is not available.
    covariance : {"iid"}
        Independent errors of variance 1/2, so that a difference has variance 1.
    task, alternative : str, optional
        Long table: the columns that name each row's task and alternative.
    missing : list
        Codes of the response that mean no answer, beside NaN.
    name : str, optional
        Starts the parameter labels; by default, the response.

    Examples
    --------
    >>> mode = Choice("mode", "cost + time", specific={"car": "income"}, kernel="probit")
    """

    generic: str | None = None
    _: KW_ONLY
    specific: Mapping[Any, str | None] | None = None
    alternatives: Mapping[Any, Any] | Sequence[Any] | None = None
    attributes: Mapping[str, Mapping[Any, str]] | None = None
    available: Mapping[Any, str] | str | None = None
    constants: bool = True
    kernel: str = "logit"
    covariance: str = "iid"
    correlated: bool = False
    scale: str | None = None
    nests: Mapping[str, Sequence[Any]] | None = None
    task: str | None = None
    alternative: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.response, str):
            raise SpecificationError("Choice takes one response column. Write one Choice each.")
        check_formula(f"The generic terms of {show(self.label)}", self.generic)
        self._check_kernel()
        self._check_layout()
        self._set(specific=self._mapping("specific", self.specific, '{"car": "time + income"}'))
        for alternative, formula in (self.specific or {}).items():
            check_formula(f"specific[{show(alternative)}]", formula)
        example = '{"cost": {"bus": "fare", "car": "fuel"}}'
        attributes = self._mapping("attributes", self.attributes, example).items()
        self._set(attributes={k: self._mapping("attributes", v, example) for k, v in attributes})
        if isinstance(self.alternatives, Mapping):
            self._set(alternatives=dict(self.alternatives))
        elif self.alternatives is not None:
            self._set(alternatives=as_tuple(self.alternatives))

    def _mapping(self, argument: str, value: Any, example: str) -> dict[Any, Any]:
        if value is not None and not isinstance(value, Mapping):
            raise SpecificationError(
                f"{argument} of {show(self.label)} must be a dict like {example}, not {value!r}."
            )
        return dict(value or {})

    def _check_kernel(self) -> None:
        check_option("kernel", self.kernel, ["logit", "probit"])
        check_option("covariance", self.covariance, ["iid", "diagonal", "full"])
        check_option("constants", self.constants, [True, False])
        if self.kernel == "logit":
            raise unavailable('kernel="logit"', 'Pass kernel="probit".')
        if self.covariance != "iid":
            raise unavailable(f"covariance={show(self.covariance)}", 'Use covariance="iid".')
        for argument in ("correlated", "scale", "nests"):
            if getattr(self, argument):
                raise unavailable(f"{argument}= of Choice", "Leave it out.")

    def _check_layout(self) -> None:
        if (self.task is None) != (self.alternative is None):
            raise SpecificationError(
                f"Choice {show(self.label)} has only one of task= and alternative=. "
                "A long table needs both, and a wide table neither."
            )
        if self.task is None:
            self._set(available=self._mapping("available", self.available, '{"car": "has_car"}'))
        elif self.attributes or not isinstance(self.available, str | None):
            raise SpecificationError(
                f"Choice {show(self.label)} reads a long table, where an attribute is one column. "
                "Leave attributes= out, and give available= as the name of one column."
            )
