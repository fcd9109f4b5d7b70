"""Dates and clock times as they are written. Times are whole microseconds since 1970."""

import datetime as dt
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
NONE = -(2**63)  # NumPy's NaT
ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = [
    re.compile(rf"(?:{starts})[a-z]*")
    for starts in (
        "jan|ene|gen|jaen",
        "feb|fev",
        "mar|mrt|mrz|maa|maer",
        "apr|avr|abr",
        "may|mai|mei|mag|maj",
        "jun|juin|giu",
        "jul|juil|lug",
        "aug|aou|ago",
        "sep|set",
        "oct|okt|ott|out",
        "nov",
        "dec|dez|dic|des",
    )
]
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |^(mo|di|mi|do|fr|sa|so)\.?,? ")
_CLOCK = re.compile(
    r"(?<![\d:])(\d\d?)(?:[:h](\d\d)(?::(\d\d)(?:[.,](\d+))?)?(?!\d)|(?= ?[ap]\.?m\b))"
    r" ?(?:([ap])\.? ?m\b\.?|uhr|h\b)?"
)
_ISO = re.compile(
    r"(\d{4}-\d\d-\d\d)[T ](\d\d):(\d\d)(?::(\d\d)(?:\.(\d+))?)?(Z|[+-]0\d:[03]0)?", re.ASCII
)
_DOTTED_CLOCK = re.compile(r"(?<=\d{4} )(\d\d?)\.(\d\d)(?:\.(\d\d))?$")
_COMPACT = re.compile(r"^((?:19|20)\d{6})[t ]?(\d\d)(\d\d)(\d\d)?(?=$|[z+-])")
_OFFSET = re.compile(r"(?:utc|gmt)? ?([+-])(\d\d?)(?::?(\d\d))?(?: ?[\[(].*[\])]| [a-z]{3,4})?")


class Stamp(NamedTuple):
    """What a cell says of a time."""

    midnight: tuple[int, ...] | None  # the date under each of ORDERS; NONE where it is impossible
    clock: int | None  # since midnight
    zone: str  # an offset or an abbreviation, in lower case


@lru_cache(maxsize=256)
def offset_of(zone: str) -> int | None:
    """Return the offset from UTC that a text such as +01:00, -0500 or UTC+1 states."""
    if zone in ("z", "utc", "gmt"):
        return 0
    found = _OFFSET.fullmatch(zone)
    if not found or int(found[2]) > 14 or int(found[3] or 0) > 59:
        return None
    return int(found[1] + "1") * (int(found[2]) * HOUR + int(found[3] or 0) * MINUTE)


def parse_stamp(text: str) -> Stamp | None:
    """Return the date, the clock time, or both; None if the text is neither."""
    if len(text) > 80:
        return None
    if iso := _ISO.fullmatch(text):  # a short cut for the commonest form
        midnight, clock = _parse_date(iso[1]), _parse_clock(iso[2], iso[3], iso[4], iso[5], None)
        is_valid = midnight and clock is not None
        return Stamp(midnight, clock, (iso[6] or "").lower()) if is_valid else None
    if not text.isascii():
        text = unicodedata.normalize("NFKD", text.replace("\u2212", "-"))
        text = re.sub("[年月]", "-", re.sub("[\u0300-\u036f]", "", text)).replace("日", " ")
    text = " ".join(text.lower().split())
    text = re.sub(r"\b0?2[ab]:", "02:", text)  # the repeated hour in German exports
    if text[:8].isdigit():
        text = _COMPACT.sub(lambda m: f"{m[1]} {m[2]}:{m[3]}:{m[4] or '00'}", text)
    found = _CLOCK.search(text)
    if not found and (dotted := _DOTTED_CLOCK.search(text)):
        return parse_stamp(text[: dotted.start()] + dotted[0].replace(".", ":"))
    if not found:
        midnight = _parse_date(text)
        return Stamp(midnight, None, "") if midnight else None
    clock = _parse_clock(*found.groups())
    date, zone = text[: found.start()], text[found.end() :].strip(" ,")
    if not date and _parse_date(zone):
        date, zone = zone, ""
    midnight = _parse_date(date.removesuffix(" at ").removesuffix("t").rstrip(" ,_-"))
    if clock is None or (date and not midnight) or not _is_zone(zone):
        return None
    return Stamp(midnight, clock, zone.strip("()") if zone.startswith("(") else zone)


@lru_cache(maxsize=256)
def _is_zone(zone: str) -> bool:
    return offset_of(zone) is not None or bool(re.fullmatch(r"\(?[a-z]{3,4}\)?|", zone))


@lru_cache(maxsize=4096)
def _parse_clock(
    hour: str, minute: str | None, second: str | None, fraction: str | None, half: str | None
) -> int | None:
    hours, minutes, seconds = int(hour), int(minute or 0), int(second or 0)
    if minutes > 59 or seconds > 59 or (half == "a" and hours > 12):
        return None
    if half and hours <= 12:
        hours = hours % 12 + 12 * (half == "p")
    clock = hours * HOUR + minutes * MINUTE + seconds * SECOND
    clock += int((fraction or "").ljust(6, "0")[:6])
    return clock if clock <= DAY else None


@lru_cache(maxsize=4096)
def _parse_date(text: str) -> tuple[int, ...] | None:
    text = _WEEKDAY.sub("", text)
    if re.fullmatch(r"(19|20)\d{6}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    if found := re.fullmatch(r"(\d{4}|\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d?)\.?", text):
        first, _, second, third = found.groups()
        year_first = _midnight(first, second, third)
        if len(first) == 4:
            midnights = (year_first,) * 3
        else:
            day_first = _midnight(third, second, first)
            midnights = (day_first, _midnight(third, first, second), year_first)
    else:
        text = re.sub(r"(?<=\d)(st|nd|rd|th)\b| de\b", "", text)
        words, numbers = re.findall("[a-z]+", text), re.findall(r"\d+", text)
        if len(words) != 1 or len(numbers) != 2 or re.search(r"[^\w ,./-]", text):
            return None
        month = next((k for k, name in enumerate(_MONTHS, 1) if name.fullmatch(words[0])), 0)
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        midnights = (_midnight(year, str(month), day),) * 3
    return midnights if max(midnights) != NONE else None


def _midnight(year: str, month: str, day: str) -> int:
    full_year = int(year) + (len(year) == 2) * (2000 if int(year) < 70 else 1900)
    if not 1900 <= full_year <= 2200 or len(day) > 2:
        return NONE
    try:
        return (dt.date(full_year, int(month), int(day)) - dt.date(1970, 1, 1)).days * DAY
    except ValueError:
        return NONE


def parse_serial(text: str) -> Stamp | None:
    """Return the time that a bare number stands for: a spreadsheet's days, or Unix time."""
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        return None
    if 25_569 <= number < 73_051:  # 1970 to 2100; days are stored too coarsely for fractions
        days, clock = divmod(round((number - 25_569) * 86_400) * SECOND, DAY)
        return Stamp((days * DAY,) * 3, clock, "")
    for per_second in (1, 10**3, 10**6, 10**9):
        if 6e8 <= number / per_second < 4e9:
            days, clock = divmod(round(number / per_second * SECOND), DAY)
            return Stamp((days * DAY,) * 3, clock, "utc")
    return None


def split_range(text: str) -> tuple[str, str] | None:
    """Return the two ends of a text such as `00:00-00:15` or `2024-05-06 00:00 to 00:15`."""
    if len(text) > 160 or text.count(":") < 2:
        return None
    for cut in re.finditer(r"\s(?:to|bis|tot|à|a)\s|\s*[-–—/]\s*", text, re.IGNORECASE):
        left, right = text[: cut.start()], text[cut.end() :]
        if ":" not in left or ":" not in right:
            continue
        # After an ISO date, or after seconds that the right side lacks, -05:00 is an offset.
        unlike = left.count(":") != right.count(":")
        if cut[0] == "-" and len(right) <= 5 and (unlike or re.match(r"\d{4}-", left)):
            continue
        if parse_stamp(left) and parse_stamp(right):
            return left, right
    return None


def has_date(text: str) -> bool:
    """Return whether a cell is a date, with or without a time. Bare digits do not count."""
    if len(text) < 6 or text.isdigit():
        return False
    stamp = parse_stamp((split_range(text) or (text,))[0])
    return bool(stamp and stamp.midnight)


def show(time: int) -> str:
    """Return a time for a message."""
    return (dt.datetime(1970, 1, 1) + dt.timedelta(microseconds=int(time))).isoformat(" ")
