"""Recognise the labels and the codes that surveys usually give to a question without an answer.

Nothing here changes how a column is read, which only ``missing=`` does. The checks in
`hcm_pymc.design.readers.sample` use these functions to warn of a value such as "Don't know" or 99
that is about to be taken as an answer.
"""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from itertools import pairwise

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.design.tables.table import Column

# The patterns are for labels as `_words` writes them.
_NO_ANSWER = re.compile(
    r"\b(dont know|do not know|does not know|doesnt know|not known|cant (say|choose|remember|tell)"
    r"|can ?not (say|choose|remember|tell)|(dont|do not) (remember|recall)|refus(ed|al|e to)"
    r"|(prefer|rather) not|(dont|do not) (want|wish) to (say|answer)|declined? to"
    r"|no (answer|response|reply|opinion|idea|data)|non ?response|inapplicable|not appl\w*"
    r"|(does not|doesnt) apply|not (answered|asked|stated|ascertained|reported|in universe)"
    r"|weiss nicht|keine angabe|verweigert|ne sai[st] pas|sans reponse|no sabe|no contesta"
    r"|nao sabe|non sa|weet niet|vet (inte|ikke)|ved ikke)\b"
    r"|^(dk|na|n a|nap|iap|niu|dk ?(na|ref|rf)|ref|refuse|refus|declined|unknown|not sure|unsure"
    r"|(system |user )?missing( value| data)?|(valid |legitimate )?skip(ped)?( on web)?|blank"
    r"|nsp|ns nc|k a)$"
)
_YES = re.compile(r"^(yes|y|true|ja|oui|si|sim|agree|selected|checked|mentioned)\b")
_NO = re.compile(r"^(no|n|not|non|none|never|false|nein|nee|nei|nej|nao|disagree|unchecked"
                 r"|dont|doesnt|didnt|(do|does|did|has|have|is) not)\b")  # fmt: skip
# Codes such as 77, 98, 99, 888, 997 and 9999.
_HIGH_CODE = re.compile(r"9+[6-9]|77+|88+")
_NEGATIVE_CODE = re.compile(rf"-([1-9]|{_HIGH_CODE.pattern})")
# The words that `pandas.read_csv` and `pandas.read_excel` turn into NaN by default.
_BLANKED = {"None", "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NULL", "null", "NaN", "nan"}

LIST_IN_MISSING = "If they mean no answer, list them in missing=."
KEEP_DEFAULT_NA = 'read the file with keep_default_na=False, na_values=[""]'


def is_blanked_by_pandas(label: object) -> bool:
    """Tell whether pandas, by default, reads a label in a file as no value."""
    return isinstance(label, str) and label.strip() in _BLANKED


def advice_on_blanks(column: Column) -> str:
    """Give a sentence to end a message about a column of labels, if some of its rows are blank."""
    if not column.isna().any():
        return ""
    return f' If its blanks were a label such as "None" or "NA", {KEEP_DEFAULT_NA}.'


def _words(label: Hashable) -> str:
    """Give the words of a label in lower case, without accents, punctuation or a leading code."""
    if not isinstance(label, str):
        return ""
    plain = unicodedata.normalize("NFKD", re.sub("['’‘`´]", "", label.casefold()))
    unaccented = "".join(x for x in plain if not unicodedata.combining(x))
    return " ".join(re.findall(r"[^\W\d_]+", unaccented))


def no_answer_labels(labels: Iterable[Hashable]) -> list[Hashable]:
    """Find the labels that say that there is no answer, such as "Don't know" and "9. Refused"."""
    return [label for label in labels if _NO_ANSWER.search(_words(label))]


def is_yes_before_no(levels: Sequence[Hashable]) -> bool:
    """Tell whether levels run from a yes to a no, as Stata's 1=Yes and 2=No do."""
    first, last = _words(levels[0]), _words(levels[-1])
    starts_with_yes, ends_with_no = bool(_YES.match(first)), bool(_NO.match(last))
    if len(levels) > 2:
        return first.startswith("yes") and ends_with_no
    return (starts_with_yes and not _YES.match(last)) or (ends_with_no and not _NO.match(first))


def _is_usual(number: float) -> bool:
    """Tell whether a number is one of the usual codes for no answer."""
    text = f"{number:.0f}"
    return number % 1 == 0 and bool(_HIGH_CODE.fullmatch(text) or _NEGATIVE_CODE.fullmatch(text))


def stray_codes(labels: Sequence[Hashable], is_scale: bool) -> list[Hashable]:
    """Find usual codes for no answer that stand apart from the other codes of a set of labels.

    Examples are -1 or 99 beside 1, 2 and 3, or beside labels that are text. If `is_scale`, the
    labels are ordered levels, which may well run from -2 to 2.
    """
    numbers = sorted(x for x in labels if isinstance(x, int | float))
    usual = [x for x in numbers if _is_usual(x)]
    rest = [x for x in numbers if x not in usual]
    if len(labels) - len(usual) < 2:
        return []
    is_run = len(rest) > 2 and all(b - a == 1 for a, b in pairwise(rest[:-1]))
    if is_run and rest[-1] == 9 and rest[-2] < 7:  # 9 is a code only well above a short run
        usual.append(rest.pop())
    if is_scale and not any(rest):  # the others are text, as the labelled points of a scale are
        return [x for x in usual if abs(x) > 6]
    inner = [x for x in numbers if abs(x) <= 1.4 * max(map(abs, rest), default=0)]
    # Small negative numbers are answers on a scale that reaches at least half as far below 0.
    is_signed = is_scale and 2 * inner[0] + inner[-1] <= 0
    if is_signed:  # the scale may then reach further below 0 than above it, in steps of 1
        inner += [x for x in usual if x < 0 and set(range(int(x), 0)) <= set(numbers)]
    return [x for x in usual if x not in inner or (x < 0 and not is_signed)]


def stray_numbers(values: Array) -> list[int]:
    """Find usual codes for no answer that lie apart from all the other values of a number."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    # The possible codes are the usual ones among the lowest and the highest values.
    low, high = 0, len(distinct)
    while low < high and distinct[low] < 0 and _is_usual(distinct[low]):
        low += 1
    while high > low and distinct[high - 1] > 0 and _is_usual(distinct[high - 1]):
        high -= 1
    if high - low < 2:
        return []
    # A negative value that runs on from the next one, and is not far more common, is real.
    while low and distinct[low] - distinct[low - 1] <= 1:
        is_whole = distinct[low] % 1 == 0
        if counts[low - 1] > (counts[low] + 3 * np.sqrt(counts[low]) + 2 if is_whole else 1):
            break
        low -= 1
    least, most = distinct[low], distinct[high - 1]
    widest = np.diff(distinct[low:high]).max()
    found = []
    for k in (*range(low), *range(high, len(distinct))):
        gap = max(least - distinct[k], distinct[k] - most)
        is_heap = counts[k] > 2 and gap > max(3 * widest, (most - least) / 10)
        # One or two small negative values beside whole numbers may be the tail of those.
        is_tail = gap <= 3 and counts[k] <= 3 and least % 1 == 0
        if gap > most - least or is_heap or (distinct[k] < 0 <= least and not is_tail):
            found.append(int(distinct[k]))
    return found
