"""Times in the form that a scenario's `time_format` gives, such as `%d.%m.%Y kl. %H-%H`."""

import re
from datetime import date, timedelta
from functools import lru_cache

_WORD = r"[^\W\d_]+\.?"
_CODES = {"Y": r"\d{4}", "y": r"\d\d", "j": r"\d{1,3}", "f": r"\d+", "p": "[AP]M"}
_CODES |= dict.fromkeys("mdHIMS", r"\d\d?") | dict.fromkeys("aAbB", _WORD)
_CODES |= dict.fromkeys("zZ", r"[A-Z]*[-+]\d\d?:?\d{0,2}|[A-Z]{1,4}")


def check_format(form: str) -> str:
    """Return `form`, or say in a ValueError what is wrong with it."""
    codes = re.findall("%(.?)", form)
    if not codes or any(code not in _CODES for code in codes):
        known = " ".join(f"%{code}" for code in sorted(_CODES, key=str.casefold))
        raise ValueError(f"'{form}' is no time format. Write one like '%d.%m.%Y %H:%M' of {known}.")
    return form


@lru_cache(maxsize=64)
def _pattern(form: str) -> re.Pattern[str]:
    def piece(found: re.Match[str]) -> str:
        if found[0] == "%H" and form[found.end() :].startswith("%M"):
            return r"(\d{0,2}?)"  # as a number, 00:15 is 15 and 01:00 is 100
        if found[1]:
            return f"({_CODES[found[1]]})"
        return r"\s+" if found[0].isspace() else re.escape(found[0])

    return re.compile(re.sub(r"%(.)|\s+|.", piece, form), re.IGNORECASE)


def standard_text(text: str, form: str) -> str | None:
    """Return `text` in ISO 8601, or None if it does not fit. A repeated code begins an end.

    Unlike strptime, this takes 24:00, ranges, and 29 February without a year.
    """
    if not (found := _pattern(form).fullmatch(text)):
        return None
    times: list[dict[str, str]] = [{}]
    for code, value in zip(re.findall("%(.)", form), found.groups(), strict=True):
        times += [{}] if code in times[-1] else []
        times[-1][code] = value
    return " - ".join(f"{_date(parts)} {_clock(parts)}".strip() for parts in times)


def _date(parts: dict[str, str]) -> str:
    year = parts.get("Y", "-")
    if "y" in parts:
        year = ("20" if int(parts["y"]) < 70 else "19") + parts["y"]
    if "j" in parts:
        first = date(min(max(int(year), 2), 9000) if year != "-" else 2001, 1, 1)
        day = first + timedelta(int(parts["j"]) - 1)
        return f"{year}-{day.month}-{day.day}" if day.year == first.year else f"day {parts['j']}"
    if name := parts.get("b") or parts.get("B"):
        return f"{parts.get('d', 1)} {name} {year}".removesuffix(" -")
    if "m" in parts:
        return f"{year}-{parts['m']}-{parts.get('d', 1)}"
    return f"{year}-?-{parts['d']}" if "d" in parts else f"{year}-1-1" if year != "-" else ""


def _clock(parts: dict[str, str]) -> str:
    if not parts.keys() & set("HIM"):
        return ""
    hour, minute, second = (
        int(parts.get(code) or 0) for code in ("I" if "I" in parts else "H", *"MS")
    )
    zone = parts.get("z") or parts.get("Z", "")
    return f"{hour:02}:{minute:02}:{second:02}{parts.get('p', '')}{zone and ' ' + zone}"
