"""Dates as people and spreadsheets write them."""

from __future__ import annotations

import re

_MONTHS = (  # noqa: SIM905
    "january february march april may june july august september october november december"
).split()

_MONTH_NUMBERS = {name[:3]: str(number) for number, name in enumerate(_MONTHS, 1)}
_MONTH = "|".join(f"{name[:3]}(?:{name[3:]})?" for name in _MONTHS) + "|sept"
_TIME = (
    r"(?:[T ] *(?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d(?:\.\d+)?)?)? ?(?P<half>[AP]M)?"
    r" ?(?P<zone>Z|UTC|[-+]\d\d(?::?\d\d)?)?)?"
)
_FORMS = [
    re.compile(form + _TIME, re.IGNORECASE | re.ASCII)
    for form in (
        r"(?P<year>\d{4})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        r"(?P<first>\d\d?)([-/.])(?P<second>\d\d?)\2(?P<year>\d{4})",
        rf"(?P<day>\d\d?)[- ]?(?P<month>{_MONTH})\.?[- ]?(?P<year>\d{{4}})",
        rf"(?P<month>{_MONTH})\.? (?P<day>\d\d?),? (?P<year>\d{{4}})",
    )
]

Parts = dict[str, str]


def date_parts(cell: str) -> Parts:
    """Split a date, or give no parts. `first` and `second` are a day and a month in some order."""
    for form in _FORMS:
        if match := form.fullmatch(cell):
            return match.groupdict("")
    return {}


def dayfirst_shown(parts: Parts) -> bool | None:
    """Whether a date proves that the day comes first, or second; None if it proves neither."""
    if "first" not in parts or max(int(parts["first"]), int(parts["second"])) <= 12:
        return None
    return int(parts["first"]) > 12


def iso(parts: Parts, dayfirst: bool) -> str:
    """Write a date in ISO 8601."""
    if "first" not in parts:
        day, month = parts["day"], parts["month"]
    elif dayfirst:
        day, month = parts["first"], parts["second"]
    else:
        month, day = parts["first"], parts["second"]
    if month.isalpha():
        month = _MONTH_NUMBERS[month[:3].lower()]
    hour = int(parts["hour"] or 0)
    if parts["half"]:
        hour %= 12
    if parts["half"].upper() == "PM":
        hour += 12
    minutes = parts["rest"] or ":00"
    zone = "Z" if parts["zone"].isalpha() else parts["zone"]
    return f"{parts['year']}-{month:0>2}-{day:0>2}T{hour:02}{minutes}{zone}"
