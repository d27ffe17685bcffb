"""Choose the reader of each outcome of a model, by the outcome's type and its table's layout."""

from collections.abc import Mapping

from hcm_pymc.design.functions import functions_of
from hcm_pymc.design.readers.base import Reader
from hcm_pymc.design.readers.long import LongReader
from hcm_pymc.design.readers.ranking import LongRankingReader, WideRankingReader
from hcm_pymc.design.readers.single import SingleReader
from hcm_pymc.design.readers.taste_means import TasteReader
from hcm_pymc.design.readers.wide import WideReader
from hcm_pymc.design.tables.table import Table
from hcm_pymc.errors import SpecificationError, listing
from hcm_pymc.spec.choice import Choice, Ranking
from hcm_pymc.spec.model import ModelSpec
from hcm_pymc.spec.outcomes import Outcome, SingleIndex


def reader_for(outcome: Outcome, spec: ModelSpec, table: Table) -> Reader:
    """Make the reader of an outcome, which learns its levels or alternatives from `table`."""
    reader = _of_type(outcome, spec, table)
    reader.tastes = TasteReader(outcome, spec.latents, functions_of(spec))
    reader.formulas += reader.tastes.formulas.values()
    return reader


def _of_type(outcome: Outcome, spec: ModelSpec, table: Table) -> Reader:
    if isinstance(outcome, SingleIndex):
        return SingleReader(outcome, spec.latents, table, functions_of(spec))
    if not isinstance(outcome, Choice):
        raise NotImplementedError(f"No reader reads an outcome of type {type(outcome).__name__}.")
    is_ranking = isinstance(outcome, Ranking)
    wide, long = (WideRankingReader, LongRankingReader) if is_ranking else (WideReader, LongReader)
    return (wide if outcome.task is None else long)(
        outcome, spec.latents, table, functions_of(spec)
    )


def task_columns(
    spec: ModelSpec, table_of: Mapping[str, str | None]
) -> dict[str | None, str | None]:
    """Map the key of each table that has a choice to its column of tasks, or None if it is wide.

    `table_of` has the key of each outcome's table. Other outcomes in a table share its tasks.
    """
    columns: dict[str | None, str | None] = {}
    for choice in (outcome for outcome in spec.outcomes if isinstance(outcome, Choice)):
        if (first := columns.setdefault(table_of[choice.label], choice.task)) != choice.task:
            raise SpecificationError(
                "The choices read one table with different task= "
                f"({listing([first, choice.task])}). Make them all wide, or all long with the same "
                "task column, or give each its own table in a dict."
            )
    return columns
