"""Find the alternatives that have columns in a wide table, but that nobody chose.

Unless ``alternatives=`` declares them, the alternatives of a wide table are the codes in its
response. One that was offered and never taken is then known only by columns such as ``price_C``.
"""

import re
from collections.abc import Collection, Hashable

import pandas as pd

from hcm_pymc.design.readers.alternatives import PATTERNS
from hcm_pymc.design.readers.base import Reader
from hcm_pymc.design.readers.wide import WideReader
from hcm_pymc.design.tables.table import Table
from hcm_pymc.design.tables.values import canonical
from hcm_pymc.spec.choice import Ranking

# Words that mark a column as made from an attribute, as in "price_mean", and not as an alternative.
_DERIVED = re.compile(
    r"mean|avg|average|median|min|max|sum|total|sd|std|diff|difference|gap|ratio|log|ln|sq|squared"
    r"|scaled|centred|centered|norm|raw|old|new|orig|chosen|paid|index|level|band|unit|id|stamp"
)


def unchosen_alternatives(
    reader: WideReader, table: Table, used: Collection[str]
) -> dict[Hashable, list[str]]:
    """Map each code that has attribute columns, and is no alternative, to those columns.

    `used` has the names that the model reads for other purposes.
    """
    known = {str(x).casefold() for x in reader.levels}
    are_numbers = all(isinstance(x, int) for x in reader.levels)
    attributes, columns = 0, dict[Hashable, list[str]]()
    for name in (x for x in reader.generic.variables if x not in table):
        # The patterns by which the alternatives' own columns of this attribute are named.
        patterns = [
            pattern
            for pattern in PATTERNS
            if any(pattern.format(name=name, alt=x) in table for x in reader.levels)
        ]
        attributes += bool(patterns)
        for pattern in patterns:
            before, after = (re.escape(x.format(name=name)) for x in pattern.split("{alt}"))
            for column in (x for x in table.names if x not in used):
                if not (found := re.fullmatch(f"{before}(.+){after}", column)):
                    continue
                code, text = canonical(found[1]), found[1].casefold()
                words = [text, *re.split(r"[\W_]+", text), text.rstrip("0123456789")]
                is_derived = any(x in known or _DERIVED.fullmatch(x) for x in words)
                if not is_derived and isinstance(code, int) == are_numbers:
                    columns.setdefault(code, []).append(column)
    response = reader.response(table)
    is_categorical = isinstance(response.dtype, pd.CategoricalDtype)
    categories = list(map(canonical, response.cat.categories)) if is_categorical else []
    # One column among several attributes is weak evidence, unless its code looks like the others.
    return {
        code: own
        for code, own in columns.items()
        if code not in map(canonical, reader.spec.missing)
        and (len(own) >= min(attributes, 2) or code in categories or len(str(code)) == 1)
    }


def columns_of_unchosen(reader: Reader, table: Table) -> list[str]:
    """List the attribute columns of the alternatives that an outcome left out, if it has any."""
    if not isinstance(reader, WideReader) or reader.alternatives.declared:
        return []
    if isinstance(reader.spec, Ranking) or reader.spec.column not in table:
        return []
    return [x for columns in unchosen_alternatives(reader, table, ()).values() for x in columns]
