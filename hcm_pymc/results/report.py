"""The whole fit as a paper's table, grouped by equation: in text, HTML and LaTeX."""

import html
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hcm_pymc.errors import listing
from hcm_pymc.core.model import Graph
from hcm_pymc.spec.classes import MEMBERSHIP

if TYPE_CHECKING:
    from hcm_pymc.results.fit import Fit

_NIL = 1e-4  # of a parameter's typical size
_OTHERS = {"latent": "Errors of the latents", "spatial": "Space", "error_skew": "Space"}
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
_LATEX |= {x: f"\\{x}" for x in "&%$#_{}"} | {'"': "{''}", "*": "{*}", "\n": " "}


class _Report(NamedTuple):
    title: str
    problems: list[str]
    notes: list[str]
    header: list[str]
    groups: dict[str, list[list[str]]]  # each row starts with its label


def equations_of(graph: Graph) -> dict[str, str]:
    """Give the heading under which each label stands, the outcomes first."""
    spec = graph.spec
    headings = {x.label: f"Outcome {x.label}" for x in spec.outcomes}
    headings |= {MEMBERSHIP: "Class membership"} if spec.classes else {}
    headings |= {name: f"Latent {name}" for name in spec.latents} | _OTHERS
    headings |= {x.label: f"Indicator {x.label}" for x in spec.indicators}
    found: dict[str, str] = {}
    for block in graph.parameters.blocks:
        starts = (name for name in headings if f"{block.variable}_".startswith(f"{name}_"))
        heading = headings.get(max(starts, key=len, default=""), "Correlated errors")
        found |= dict.fromkeys(block.labels, heading)
    order = [*headings.values(), "Correlated errors"]
    return dict(sorted(found.items(), key=lambda item: order.index(item[1])))


def _remarks(fit: "Fit") -> Iterator[str]:
    """Point out estimates that call for another model."""
    parameters = fit._graph.parameters
    free = [
        (p, x) for p, x in zip(parameters, fit.params, strict=True) if p.label in parameters.free
    ]
    if high := [p.label for p, value in free if p.role == "nest" and value > 1]:
        yield (
            f"{listing(high)} is above 1, which utility maximising does not allow for all data. "
            "Try other nests."
        )
    if stalled := [p.label for p, x in free if p.role == "skew" and abs(x) < _NIL]:
        yield f"{listing(stalled)} is 0, where standard errors do not hold. The data show no skew."
    if still := [p.label for p, x in free if p.role == "taste sd" and abs(x) < _NIL * p.scale]:
        yield (
            f"{listing(still)} is 0, where standard errors do not hold. The data show no "
            "variation in that taste, so take it out of random=."
        )


def _cell(column: str, x: float) -> str:
    if column.startswith("ess") or column == "z":
        return f"{x:.{int(column == 'z')}f}" if np.isfinite(x) else ""
    return "NaN" if np.isnan(x) else f"{x:.3f}" if x == 0 or 0.01 <= abs(x) < 1e6 else f"{x:.2g}"


def _gather(fit: "Fit") -> _Report:
    graph, table = fit._graph, fit.summary()
    table.insert(2, "z", table["estimate"] / table["sd"].where(table["sd"] > 0))
    groups: dict[str, list[list[str]]] = {}
    for label, heading in equations_of(graph).items():
        cells = [_cell(str(column), x) for column, x in table.loc[label].items()]
        if label in graph.parameters.fixed:
            cells[1:] = ["fixed", *[""] * (len(cells) - 2)]
        groups.setdefault(heading, []).append([label, *cells])
    kind = "composite log-likelihood" if graph.likelihood.is_composite else "log-likelihood"
    counts = (
        f"{len(graph.design.persons)} persons, {sum(map(len, graph.design.tasks.values()))} tasks, "
        f"{len(graph.parameters.free)} free parameters, {kind} {fit.loglik:.3f}"
    )
    return _Report(
        f"{type(fit.model).__name__} by {fit.method.upper()}, with the {fit.likelihood} likelihood",
        [f"NOT CONVERGED: {problem}" for problem in fit.problems],
        [counts, *graph.notes, *fit._estimate.notes, *fit._checked.notes, *_remarks(fit)],
        ["", *table.columns],
        groups,
    )


def to_text(fit: "Fit") -> str:
    """Write the fit as printing it does."""
    title, problems, notes, header, groups = _gather(fit)
    rows = [header, *(row for group in groups.values() for row in group)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]

    def line(row: list[str]) -> str:
        cells = (x.rjust(width) for x, width in zip(row[1:], widths[1:], strict=True))
        return "  ".join(["", row[0].ljust(widths[0]), *cells]).rstrip()

    body = (x for heading, group in groups.items() for x in (heading, *map(line, group)))
    return "\n".join([title, *problems, *notes, "", line(header), *body])


def to_html(fit: "Fit") -> str:
    """Write the fit as an HTML table, as a notebook shows it. All names are escaped."""
    (title, problems, notes, header, groups), safe = _gather(fit), html.escape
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


def to_latex(fit: "Fit") -> str:
    """Write the fit as a LaTeX table, which needs the package booktabs. All names are escaped."""
    title, problems, notes, header, groups = _gather(fit)

    def safe(text: str) -> str:
        return "".join(_LATEX.get(x, x) for x in text)

    def number(text: str) -> str:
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
