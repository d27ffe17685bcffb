"""The whole fit as a paper's table, grouped by equation: in text, HTML and LaTeX.

`_gather` turns the summary and the notes on the fit into strings, and each of the three writers
lays those out. Printing a `Fit`, `Fit.to_html` and `Fit.to_latex` use them. Long lists of random
effects are left to the summary. A model with skews shows its standardised parameters.
"""

import html
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hcm_pymc.core.latent_class.copies import CLASS_SCALE
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.parameters.pools import Pools
from hcm_pymc.core.standardized.parameters import is_skewed, skewness_labels
from hcm_pymc.design.tables.no_answer import KEEP_DEFAULT_NA
from hcm_pymc.errors import counted, listing, show
from hcm_pymc.results import intervals, summary
from hcm_pymc.results.comparison.criteria import estimated
from hcm_pymc.results.state import FitState

_PROB = 0.95
# A skew below this is reported as 0.
_NEGLIGIBLE = 1e-4
# A variable of more random effects than this, with one of these roles, is not listed.
_MOST_EFFECTS, _EFFECT_ROLES = 8, ("group effect", "spline effect", "term effect")
# How LaTeX is given each of its special characters.
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
_LATEX |= {x: f"\\{x}" for x in "&%$#_{}"} | {'"': "{''}", "*": "{*}", "\n": " "}


class _Report(NamedTuple):
    """All the text of a report, before it is escaped and laid out."""

    title: str
    problems: list[str]
    notes: list[str]
    header: list[str]
    groups: dict[str, list[list[str]]]  # the rows under each heading; each starts with its label


def equations_of(core: ModelCore) -> dict[str, str]:
    """Give the heading under which each label stands, the outcomes first."""
    spec, means = core.spec, core.latent_means()
    own = {x.name: [block.variable for block in x.blocks(means)] for x in core.outcomes}
    of_latents = {
        name: [f"{name}_coef", *(x.variable for x in Pools(name, index, (name,)).blocks())]
        for name, index in core.design.latents.items()
    }
    errors = [x.variable for x in core.structure.blocks(spec.correlated)]
    # The variables under each heading. Any other belongs to membership or to space.
    variables = {f"Outcome {x.label}": own[x.label] for x in spec.outcomes}
    variables["Parameters in formulas"] = list(spec.options.parameters or ())
    variables |= {"Scales of the classes": [CLASS_SCALE], "Class membership": []}
    variables |= {f"Latent {name}": own for name, own in of_latents.items()}
    variables |= {"Errors of the latents": errors, "Space": []}
    variables |= {f"Indicator {x.label}": own[x.label] for x in spec.indicators}
    variables["Correlated errors"] = [core.correlated.block(spec.correlated).variable]
    for heading, roles in {"Terms": ("term", "term effect"), "Priors": ("hyperparameter",)}.items():
        variables[heading] = [
            x.variable for x in core.parameters.blocks if x.parameters[0].role in roles
        ]
    heading_of = {x: heading for heading in reversed(variables) for x in variables[heading]}
    other = "Class membership" if spec.classes else "Space"
    found = {
        label: heading_of.get(block.variable, other)
        for block in core.parameters.blocks
        for label in block.labels
    }
    return dict(sorted(found.items(), key=lambda item: list(variables).index(item[1])))


def _how_answers_were_read(core: ModelCore) -> Iterator[str]:
    """Name the event of each binary outcome, and count the tasks that have no answer."""
    equations = core.design.equations
    events = [
        f"{name} = {show(x.levels[1])}"
        for name, x in equations.items()
        if x.spec.has_ordered_levels and len(x.levels) == 2
    ]
    if events:
        yield f"A positive coefficient raises the probability of {', '.join(events)}."
    for outcome in core.spec.outcomes:
        equation = equations[outcome.label]
        total, answered = len(equation.person), len(equation.answered)
        if answered < total:
            # A label that pandas reads as no value leaves no trace but its blanks.
            has_labels = equation.answers.ndim == 1 and any(
                isinstance(x, str) for x in equation.codes
            )
            yield (
                f"{outcome.label} has {counted(answered, 'answered task')} and {total - answered} "
                "unanswered, which add nothing to its likelihood."
                + f' If "None" or "NA" was an answer, {KEEP_DEFAULT_NA}.'
                * has_labels
            )


def _remarks(state: FitState) -> Iterator[str]:
    """Point out estimates that call for another model."""
    parameters = state.core.parameters
    estimates = zip(parameters, state.estimate.point, strict=True)
    free = [(p, value) for p, value in estimates if p.label in parameters.free]
    if above_one := [p.label for p, value in free if p.role == "nest" and value > 1]:
        yield (
            f"{listing(above_one)} is above 1, which utility maximising does not allow for all "
            "data. Try other nests."
        )
    if skews := [p.label for p, x in free if p.role == "skew" and abs(x) < _NEGLIGIBLE]:
        yield f"{listing(skews)} is 0, where standard errors do not hold. The data show no skew."


def _formatted(column: str, x: float) -> str:
    """Round a number of the summary as suits its column."""
    if column.startswith("ess") or column == "z":
        return f"{x:.{int(column == 'z')}f}" if np.isfinite(x) else ""
    return "NaN" if np.isnan(x) else f"{x:.3f}" if x == 0 or 0.01 <= abs(x) < 1e6 else f"{x:.2g}"


def _with_z(table: pd.DataFrame, is_mode: bool) -> pd.DataFrame:
    """Add z to the summary of a mode, in the rows whose interval is Wald's.

    Elsewhere z could exceed 1.96 beside an interval that covers 0.
    """
    if not is_mode:
        return table
    estimate, sd = table["estimate"], table["sd"].where(table["sd"] > 0)
    is_wald = np.ones(len(table), dtype=bool)
    for column, tail in intervals.tails(_PROB).items():
        is_wald &= np.isclose((table[column] - estimate) / sd, ndtri(tail), rtol=1e-6)
    table.insert(2, "z", (estimate / sd).where(is_wald))
    return table


def _of_standardizing(state: FitState, table: pd.DataFrame) -> Iterator[str]:
    """Say that the table is standardised, and where the intervals of the skews are from."""
    whose = "the error has" if state.core.spec.spatial else "each latent's error has"
    yield (
        f"The parameters are standardised, so that {whose} a mean of 0 and a variance of 1. "
        "fit.params and fit.summary() have them as the model defines them."
    )
    yield from table.attrs["notes"]
    if state.estimate.standardized_sds and set(state.core.skews) & set(state.core.parameters.free):
        yield "The intervals of skew and skewness are from profiles, and have no z."


def _gather(state: FitState, model_name: str) -> _Report:
    """Collect the text of a report. `model_name` is the builder's, for the title."""
    core, standardized = state.core, is_skewed(state.core)
    table = summary.table(core, state.estimate, _PROB, standardized)
    table, headings = _with_z(table, state.estimate.is_mode), equations_of(core)
    if standardized:
        headings = dict.fromkeys(skewness_labels(core).values(), "Skewness") | headings
        headings |= {x: "Correlations due to the skews" for x in table.index if x not in headings}
    groups: dict[str, list[list[str]]] = {}
    unlisted = [
        x
        for x in core.parameters.blocks
        if x.parameters[0].role in _EFFECT_ROLES and len(x.labels) > _MOST_EFFECTS
    ]
    on_boundaries = {label for x in state.estimate.boundaries for label in x.labels}
    on_boundaries |= {x for skew, x in skewness_labels(core).items() if skew in on_boundaries}
    left_out = {label for block in unlisted for label in block.labels}
    for label, heading in headings.items():
        if label in left_out:
            continue
        cells = [_formatted(str(column), x) for column, x in table.loc[label].items()]
        # Standardising can free a fixed parameter, as a marker's loading, and fix a free one.
        if table["sd"][label] == 0 and (standardized or label in core.parameters.fixed):
            cells[1:] = ["fixed", *[""] * (len(cells) - 2)]
        elif table["estimate"][label] in core.parameters.bounds.get(label, ()) or (
            label in on_boundaries and np.isnan(table["sd"][label])
        ):
            cells[1:] = ["on bound", *("" if x == "NaN" else x for x in cells[2:])]
        groups.setdefault(heading, []).append([label, *cells])
    kind = "composite log-likelihood" if core.likelihood.is_composite else "log-likelihood"
    estimates = f"{len(estimated(core))} free parameters"
    if effects := core.parameters.effects:
        kind = f"marginal {kind}"
        estimates += f", {counted(len(effects), 'random effect')}"
    counts = (
        f"{len(core.design.persons)} persons, {sum(map(len, core.design.tasks.values()))} tasks, "
        f"{estimates}, {kind} {state.loglik:.3f}"
    )
    method = state.estimate.method.upper()
    return _Report(
        f"{model_name} by {method}, with the {state.likelihood_name} likelihood",
        [f"NOT CONVERGED: {problem}" for problem in state.estimate.problems],
        [
            counts,
            *(_of_standardizing(state, table) if standardized else ()),
            *_how_answers_were_read(core),
            *core.notes,
            *state.estimate.notes,
            *state.checked.notes,
            *_remarks(state),
            *(
                f"fit.summary() lists the {len(x.labels)} effects of {x.variable}."
                for x in unlisted
            ),
        ],
        ["", *table.columns],
        groups,
    )


def to_text(state: FitState, model_name: str) -> str:
    """Write the fit as printing it does."""
    title, problems, notes, header, groups = _gather(state, model_name)
    rows = [header, *(row for group in groups.values() for row in group)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]

    def line(row: list[str]) -> str:
        cells = (x.rjust(width) for x, width in zip(row[1:], widths[1:], strict=True))
        return "  ".join(["", row[0].ljust(widths[0]), *cells]).rstrip()

    body = (x for heading, group in groups.items() for x in (heading, *map(line, group)))
    return "\n".join([title, *problems, *notes, "", line(header), *body])


def to_html(state: FitState, model_name: str) -> str:
    """Write the fit as an HTML table, as a notebook shows it. All names are escaped."""
    (title, problems, notes, header, groups), safe = _gather(state, model_name), html.escape
    left = ' style="text-align: left"'
    lines = [f"<div><p><strong>{safe(title)}</strong></p>"]
    lines += [f'<p style="color: #c62828"><strong>{safe(x)}</strong></p>' for x in problems]
    lines += [f"<p>{'<br>'.join(map(safe, notes))}</p>", "<table><thead><tr>"]
    lines += [*(f"<th>{safe(x)}</th>" for x in header), "</tr></thead><tbody>"]
    for heading, group in groups.items():
        lines.append(f'<tr><th colspan="{len(header)}"{left}>{safe(heading)}</th></tr>')
        for label, *cells in group:
            numbers = "".join(f"<td>{safe(x)}</td>" for x in cells)
            lines.append(f"<tr><td{left}>{safe(label)}</td>{numbers}</tr>")
    return "\n".join([*lines, "</tbody></table></div>"])


def to_latex(state: FitState, model_name: str) -> str:
    """Write the fit as a LaTeX table, which needs the package booktabs. All names are escaped."""
    title, problems, notes, header, groups = _gather(state, model_name)

    def safe(text: str) -> str:
        return "".join(_LATEX.get(x, x) for x in text)

    def number(text: str) -> str:
        """Set a number as mathematics, with "1e-05" as a power of ten."""
        text = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text) if text != "fixed" else text
        return f"${text}$" if any(map(str.isdigit, text)) else text

    lines = [r"\begin{table}", r"\centering", rf"\caption{{{safe(title)}}}"]
    lines += [rf"\textbf{{{safe(x)}}}\par" for x in problems]
    lines += [rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}", r"\toprule"]
    lines.append(" & ".join(map(safe, header)) + r" \\")
    for heading, group in groups.items():
        lines += [
            r"\midrule",
            rf"\multicolumn{{{len(header)}}}{{l}}{{\textit{{{safe(heading)}}}}} \\",
        ]
        lines += [
            " & ".join([safe(label), *map(number, cells)]) + r" \\" for label, *cells in group
        ]
    notes[0] += "."
    lines += [r"\bottomrule", r"\end{tabular}", rf"\par\footnotesize {safe(' '.join(notes))}"]
    return "\n".join([*lines, r"\end{table}"])
