"""Tell what the text in a cell stands for: nothing, a number, a quantity with a unit, or a date.

These functions see single values or a column's distinct labels, and never a table. The readers use
them to compare labels as a person would see them, and to name the cause when text stands where
numbers were meant.
"""

import re
import unicodedata
from collections.abc import Hashable, Sequence
from numbers import Real

from hcm_pymc.errors import listing, show

NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
# A number with a currency, a percent sign, a decimal comma or a thousands separator.
FORMATTED = re.compile(r"[$€£]?\s?[+-]?\d[\d.,'’\s]*\s?[%$€£]?")

# The minus sign of Unicode and the dashes in its place, then the full-width digits and point.
_TO_ASCII = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d", "-")
    | {chr(ord(x) + 0xFEE0): x for x in "0123456789."}
)
_NEGATIVE_IN_ACCOUNTS = re.compile(r"\(\d[\d.,]*\)|\d[\d.,]*-")  # (3.5) and 3.5-
_NO_VALUE = re.compile(r"[-.?*_/]+|#?n[./]?a\.?|nan|null|missing|#[a-z/0]+[!?]", re.IGNORECASE)
# One number, with whatever stands before and after it. A band such as "18-29" has two numbers.
_AMONG_WORDS = re.compile(r"(\D*?)[ +-]*(\d(?:[\d.,'’ ]*\d)?) ?(\D*|k?m[23])")
_CURRENCY = (
    r"[A-Z]{0,2}[$¢£¤¥\u20a0-\u20bf]|(?i:chf|eur|usd|gbp|s?fr|kr|rs|rp|zł|kč)\.?|"
    r"AUD|BRL|CAD|CLP|CNY|COP|CZK|DKK|HKD|HUF|IDR|ILS|INR|JPY|KES|KRW|MXN|NGN|NOK|NZD|PLN|RMB|"
    r"RUB|SEK|SGD|THB|TRY|TWD|VND|ZAR"
)
_UNIT_BEFORE = re.compile(rf"\(?-?(?:{_CURRENCY})")
_UNIT_AFTER = re.compile(
    rf"(?:{_CURRENCY}|[%‰kKmgslLh元円원]|°[CF]?|(?i:[kcm]m|k?m[23]|mi|ft|kg|mg|ml|kwh?|hp|mph|kph|"
    r"mpg|[mg]b|mbps|ha|db|ct|percent|(?:min|minute|sec|second|hr|hour|day|week|month|yr|year|"
    r"mile|(?:kilo)?met(?:er|re)|lit(?:er|re)|lb|euro|dollar|pound|franc|cent)s?))"
    r"\.?(?: ?(?:/|per ).+)?\)?"
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?"
_DAYS = (
    r"\d{4}(?P<a>[-/.])\d\d?(?P=a)\d\d?",  # 2024-01-02
    r"\d\d?(?P<b>[-/.])\d\d?(?P=b)(?:\d\d){1,2}",  # 02.01.2024
    r"(?:19|20)\d\d[-/](?:0[1-9]|1[0-2])",  # 2024-01
    rf"(?:\d\d?\.?[- ]?)?{_MONTH}[- ]?(?:\d\d?,? )?(?:\d\d){{1,2}}",  # 2 Jan 2024, Jan 2, 2024
)
_DATE = re.compile(
    rf"(?:[a-z]+day,? )?(?:{'|'.join(_DAYS)})(?:[ T]{_TIME} ?(?:Z|UTC|[+-][\d:]+)?)?"
    rf"|{_TIME}|\d+ ?h ?\d+ ?(?:m|min)?",
    re.IGNORECASE,
)
# More distinct numbers than this are a measurement whatever their unit, as "2 cars" is not.
_MOST_COUNTED = 10


def visible(text: str) -> str:
    """Give text as a reader sees it: no invisible characters, and single spaces between words."""
    if not (text.isascii() and text.isprintable()):
        shown = (x for x in text if x.isspace() or unicodedata.category(x) not in ("Cf", "Cc"))
        text = unicodedata.normalize("NFC", "".join(shown))
    return " ".join(text.split())


def is_blank(value: object) -> bool:
    """Tell whether a value is text in which nothing can be seen."""
    return isinstance(value, str) and not visible(value)


def spellings(labels: Sequence[Hashable]) -> str:
    """Quote labels that look alike, with the characters that tell them apart written as escapes."""

    def escaped(text: str) -> str:
        is_hidden = (not x.isprintable() or unicodedata.combining(x) for x in text)
        return "".join(ascii(x)[1:-1] if y else x for x, y in zip(text, is_hidden, strict=True))

    return listing(escaped(x) if isinstance(x, str) else x for x in labels)


def _plain(label: Hashable) -> str:
    """Write a label as visible text, with the hyphen for every kind of minus."""
    return unicodedata.normalize("NFKC", visible(str(label))).translate(_TO_ASCII)


def as_number(label: Hashable) -> float | None:
    """Give the number that a label is, even with a Unicode minus for its sign, or else None."""
    if isinstance(label, Real):
        return float(label)
    if isinstance(label, str) and NUMBER.fullmatch(text := visible(label).translate(_TO_ASCII)):
        return float(text)
    return None


def is_no_value(label: Hashable) -> bool:
    """Tell whether a label is a mark for an empty cell, such as "-" or "n/a"."""
    return bool(_NO_VALUE.fullmatch(_plain(label)))


def _with_units(labels: Sequence[Hashable]) -> list[Hashable]:
    """Pick the labels that are a number with a unit, a currency or a separator of thousands.

    An unknown word after the number counts as a unit if the numbers that have it are many, or not
    whole. So "2 cars" and "Zone 3" are no quantities, but "2.5 knots" is.
    """
    found: list[Hashable] = []
    # The label and the digits of the numbers that have each pair of unknown words round them.
    by_words: dict[tuple[str, str], list[tuple[Hashable, str]]] = {}
    for label in labels:
        if as_number(label) is None and (parts := _AMONG_WORDS.fullmatch(_plain(label))):
            before, digits, after = parts.groups()
            is_bare = not (before or after) or _NEGATIVE_IN_ACCOUNTS.fullmatch(parts[0])
            if is_bare or _UNIT_BEFORE.fullmatch(before) or _is_unit_after(before, after):
                found.append(label)
            else:
                by_words.setdefault((before, after), []).append((label, digits))
    for (before, _), group in by_words.items():
        are_many = len(group) > _MOST_COUNTED
        have_decimals = any(re.search(r"[.,]", digits) for _, digits in group)
        if (are_many and have_decimals) if before else (are_many or have_decimals):
            found += [label for label, _ in group] if len(group) > 1 else []
    return found


def _is_unit_after(before: str, after: str) -> bool:
    """Tell whether a number is followed by a known unit, and is no band such as "under 5 km"."""
    return before in ("", "(") and bool(_UNIT_AFTER.fullmatch(after))


def _dates(labels: Sequence[Hashable]) -> list[Hashable]:
    """Pick the labels that are dates or times written as text."""
    return [x for x in labels if isinstance(x, str) and _DATE.fullmatch(_plain(x))]


def meant_as_numbers(labels: Sequence[Hashable]) -> bool:
    """Tell whether the distinct labels of a column of text look like numbers, and not like levels.

    They do if most of them are numbers, quantities or dates, leaving aside the marks for no value.
    A few whole numbers beside a band, as in 0, 1, "2+", are levels.
    """
    values = [label for label in labels if not is_no_value(label)]
    plain = {label: x for label in values if (x := as_number(label)) is not None}
    written = {*_with_units(values), *_dates(values)}
    others = [str(label) for label in values if label not in plain and label not in written]
    are_counts = len(plain) <= _MOST_COUNTED and all(x.is_integer() for x in plain.values())
    if are_counts and not written and any(re.search(r"\d", text) for text in others):
        return False
    return len(labels) > 1 and len(plain) + len(written) > len(others)


def way_to_numbers(name: Hashable, texts: Sequence[Hashable]) -> str:
    """Write the advice for `texts`, which stand in column `name` where numbers should."""
    column = f"data[{show(name)}]"
    if not isinstance(texts[0], str):
        return f"Convert these {type(texts[0]).__name__} values to numbers."
    if dates := _dates(texts):
        is_day_first = re.match(r"\d\d?[-/.]\d", _plain(dates[0]))
        return (
            "These are dates or times. Read them with parse_dates= of read_csv"
            f"{', and dayfirst=True if the day comes first' if is_day_first else ''}, and compute "
            "a number from them, such as the days since the first."
        )
    quantities = [_plain(text) for text in _with_units(texts)]
    advice = []
    if negatives := [text for text in quantities if _NEGATIVE_IN_ACCOUNTS.fullmatch(text)]:
        advice.append(f"If {show(negatives[0])} is negative, write it with a minus in front.")
        quantities = [text for text in quantities if text not in negatives]
    if any("," in text for text in quantities):
        advice.append(
            "The comma may be a decimal comma or a thousands separator: "
            'read the file with decimal="," or thousands=",".'
        )
    if any(re.search(r"[^-+\d.,'’ ]", text) for text in quantities):
        advice.append(
            f"Remove the unit or currency, as with {column}.str.replace(), and see that all rows "
            "are in one unit."
        )
    elif quantities and not advice:
        advice.append("Remove the thousands separator, with thousands= of read_csv.")
    if marks := [text for text in texts if is_no_value(text)]:
        advice.append(f"Read {listing(marks, 3)} as no value with na_values=[{listing(marks, 3)}].")
    return " ".join(advice) or "Correct them, or read them as no value with na_values= of read_csv."
