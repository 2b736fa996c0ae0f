"""Units, and the places where a header states one."""

import re
import unicodedata
from collections.abc import Iterator
from functools import lru_cache
from typing import Literal, NamedTuple

_PREFIX = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6, "t": 1e9}
_CENTS = r"ct|c|cents?|eurocents?|ct€|c€|€ct|¢|p|pence|rp|öre|øre|ore"
_MONEY = r"[€$£¥]|euros?|eur|usd|gbp|chf|sek|nok|dkk|pln|czk|huf|ron|bgn|aud|cad|currency"
_OTHER = (
    r"°?[cf]|degrees?( \w+)?|deg|m/s|k?wh?/m2|k?m|k?v|k?a|[km]?var?h?|hz|[kmg]?j|[km]?wp|ohms?|ω|h"
    r"|min|hours?|minutes|m3|therms?|(mm)?btu"
)
# Without brackets, `wp` or `min` is more likely part of a name.
_OTHER_SUFFIX = re.compile(r"km|kv|ohms?|ω|[km]var?h?|[mg]j|m3|.*/.*|°.", re.IGNORECASE)
_WATTS_ANYWHERE = re.compile(
    rf"(?i:(?:(?<![a-z])(?:{_CENTS})[ _]?)?(?:/ ?|per[ _])[kmg]wh(?:rs?|el?)?(?![a-z])"
    r"|(?:/|per[ _])?(?<![a-z\d])[kmg]w(?:h(?:rs?)?)?(?:el?)?(?:/h)?(?![a-z]))"
    r"|(?<=[a-z])[kMG]Wh?(?![a-z])|(?<=_)[wW]h?(?=_)"
)
# Units that we cannot convert, and that must not pass for the plain one within them.
_QUALIFIED = re.compile(
    r"(?<![a-z\d])("
    r"(?:(?<=\()|(?<=in ))[x×*]? ?(1?[,.' ]?000s?|10\^?[36]) ?[kmg]?wh?"
    r"|(thousands?|millions?|tsd\.?|mio\.?)( of)? [kmg]?wh?"
    r"|[kmg]?wh? ?[x×*] ?10[\d,.^]*"
    r"|[kmg]?wh( ?/ ?|[ _]per[ _])(d|day|tag|week|month|monat|a|y|yr|year|jahr)"
    r"|[kmg]wh?_?th"
    r")(?![a-z\d])",
    re.IGNORECASE,
)
_MULTIPLE = re.compile(r"\((10+ ?[kmg]?wh?)\)", re.IGNORECASE)  # unless it is a rating
_MACHINE = re.compile(r"turbine|wind|pv|solar|plant|engine|chp|inverter|battery|anlage|(^|_)w[te]")
_LIKE_WATTS = re.compile(r"(?<![a-z])[kmg]w[a-z]{1,4}(?![a-z])|watt", re.IGNORECASE)
_POWER_WORD = re.compile(r"load|power|demand|consum|gener|output|leistung|last|^p(ac|dc)?$")
# Beside other words, W may be west or with.
_CURRENT = re.compile(r"(?i)[\W_]*(?<![a-z])[ad]c(?![a-z])[\W_]*([l_ ]*\d\W*)?")
_PHASE = re.compile(r"(?i)[\W_]*(l ?\d|phase ?\w|total|net|avg|mean)?\W*")
_WITH_OR_WEST = re.compile(
    r"(?i:\bw(?=/)|(?<=\b[ns]-)w\b)|(?<= )w(?=\. \w| (?i:pv|evs?|solar|heat|battery|storage)\b)"
)
_CYRILLIC = str.maketrans({"к": "k", "м": "m", "г": "g", "в": "w", "т": "", "ч": "h"})
_PRICE_WORD = re.compile(r"price|preis|prezz|prix|precio|tarif|(?<![a-z])(costs?|lmp)(?![a-z])")


class Unit(NamedTuple):
    """A unit as written, and the factor that leads to kW, kWh, money per kWh or a plain number."""

    text: str
    kind: Literal["power", "energy", "price", "money", "ratio", "other"]
    factor: float = 1.0
    obvious: bool = True  # as in `Load [W]`. Of `W_ac`, a user may think that it goes unread.

    def agrees(self, other: "Unit") -> bool:
        """Return whether numbers mean the same in both. The currency is not compared."""
        return self[1:3] == other[1:3] and (self.kind != "other" or _same(self.text, other.text))

    def tucked_away(self) -> "Unit":
        """Return the same unit, as one that is not obvious."""
        return self._replace(obvious=False)


def fold(name: str) -> str:
    """Return a name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def _same(first: str, second: str) -> bool:
    return len({fold(text).replace("ω", "ohm").removesuffix("s") for text in (first, second)}) == 1


def known_unit(text: str) -> Unit | None:
    """Return the unit that `text` is, if it is one."""
    text = text.strip("[]() ").removeprefix("in ")
    plain = re.sub(r"\s*/\s*|(^|[ _])per[ _]", "/", unicodedata.normalize("NFKC", text).casefold())
    plain = re.sub("[кмг]?вт(.?ч)?$", lambda found: found[0].translate(_CYRILLIC), plain)
    plain = re.sub(r"(?:(k)ilo|(m)ega|(g)iga|(t)era)?watts?", r"\1\2\3\4w", plain)
    plain = re.sub(r"^([kmgt]) w", r"\1w", plain)
    plain = re.sub(r"w[ .·⋅*-]?(hours?|hrs?|h|stunden?)$", "wh", plain)
    plain = re.sub(r"([kmgt]wh?)[ _]?(el?|ac)$", r"\1", plain)  # electric, as in MWe
    if found := re.fullmatch(r"([kmgt]?)w(h?)", re.sub(r"wh/h$", "w", plain)):
        latin = not re.search("(?i)[вт⋅]", text)
        return Unit(text, "energy" if found[2] else "power", _PREFIX[found[1]], latin)
    if found := re.fullmatch(
        rf"(?:({_CENTS})[/_ ]|(?:{_MONEY})[/_ ]|(?:[a-z]{{3}})?/)([kmg]?)wh", plain
    ):
        return Unit(text, "price", (0.01 if found[1] else 1.0) / _PREFIX[found[2]])
    if re.fullmatch(r"%|percent|p\.?u\.?|kw/kwp?", plain):
        return Unit(text, "ratio", 0.01 if plain in ("%", "percent") else 1.0)
    if re.fullmatch(_MONEY, plain):
        return Unit(text, "money")
    return Unit(text, "other") if re.fullmatch(_OTHER, plain) else None


def any_unit(text: str) -> Unit | None:
    """Return the unit for a text that can be nothing else. A dash means none."""
    text = text.strip("[]() ")
    return None if text in ("", "-", "–", "1") else known_unit(text) or Unit(text, "other")


@lru_cache(maxsize=4096)
def split_header(header: str) -> tuple[str, Unit | None]:
    """Return the name before a header's unit, and the unit: `Load [MW] - North`, `load_kw`."""
    header = unicodedata.normalize("NFKC", header)
    for found in re.finditer(r"\[([^]]*)\]|\(([^)]*)\)", header):
        unit = known_unit(found[0])
        # One letter in round brackets is more often a label, as in `Feeder (A)`.
        if unit and (found[1] or unit.kind != "other" or len(unit.text) > 1):
            return header[: found.start()].strip(), unit
    if found_other := re.search(r"\[([^]]*)\]", header):
        return header[: found_other.start()].strip(), any_unit(found_other[1])
    multiple = _POWER_WORD.search(header.casefold()) and _MULTIPLE.search(header)
    if qualified := _QUALIFIED.search(header) or multiple:
        return header[: qualified.start()].rstrip(" _(-"), any_unit(qualified[1])
    for gap in re.finditer(r"^|[\s_,/]+", header):
        name, unit = header[: gap.start()], known_unit(header[gap.end() :])
        if unit and _is_suffix(name, unit):
            return re.sub(r"[ _]in$", "", name), unit
    for inner in _WATTS_ANYWHERE.finditer(header):  # load_mw_north, Load (MW net), LoadMW
        name, unit = header[: inner.start()].rstrip(" _(-"), known_unit(inner[0])
        if unit and _is_suffix(name, unit):
            return f"{name} {header[inner.end() :]}".strip(), unit
    for word in _words(_without_other_w(header)):  # Energy Wh (L1), W_ac, EnergyWh, Output % net
        name, rest = header[: word.start()].rstrip(" _(-"), header[word.end() :]
        unit = known_unit(word[0])
        if not unit or unit.kind == "money" or word[0] == "WH" or re.search(r"\d$", name):
            continue
        if unit.text.casefold() == "w":
            electric = _CURRENT.fullmatch(rest) or (not rest and _CURRENT.search(name))
            if not (electric or (_POWER_WORD.search(name.casefold()) and _PHASE.fullmatch(rest))):
                continue
        elif not _is_suffix(name or rest, unit) or word[0].casefold() == "pu":
            continue
        return f"{name} {rest.lstrip(' _)-')}".strip(), unit.tucked_away()
    for found in re.finditer(r"\(([^)]*)\)", header):
        if _LIKE_WATTS.search(found[1]) and not re.search(r"\d", found[1]):
            return header[: found.start()].strip(), any_unit(found[1])
    return header, None


def _without_other_w(header: str) -> str:
    """Blank each W that stands for with or west, as in `load w/o PV` and `Load N-W`."""
    return _WITH_OR_WEST.sub(" ", header)


def _words(text: str) -> Iterator[re.Match[str]]:
    return re.finditer(r"%|[^\W\d_]+?(?=(?<=[a-z]{3})Wh?(?![a-z]))|[^\W\d_]+", text)


def unit_within(text: str) -> Unit | None:
    """Return the unit of power, energy or price in a label or a title, unless it is a rating's."""
    unit = split_header(text)[1]
    if not unit or re.search(rf"\d[ _]?{re.escape(unit.text)}", text):
        return None
    qualified = unit.kind == "other" and _QUALIFIED.fullmatch(unit.text)
    return unit if qualified or unit.kind in ("power", "energy", "price") else None


def possible_unit(header: str, is_price: bool) -> str | None:
    """Return a word of a header without a unit that may be one after all, as W may be west."""
    if not is_price and _MACHINE.search(header.casefold()) and "W" not in header:
        return None
    pattern = rf"(?i)(?![cp]$)({_CENTS})" if is_price else r"(?i)wh?"
    words = (word[0] for word in _words(_without_other_w(header)))
    return next((word for word in words if re.fullmatch(pattern, word)), None)


def _is_suffix(name: str, unit: Unit) -> bool:
    words = name.casefold()
    machine = _MACHINE.search(words) and not _POWER_WORD.search(words)
    if machine and unit.kind == "power" and re.search(r"[\s_(]\d{1,3}([.,]\d+)?$", name):
        return False  # a rating, as in `turbine 3 MW`
    if unit.text.casefold() == "w":  # may be west
        return bool(_POWER_WORD.search(words)) or not name
    return unit.kind != "other" or bool(name and _OTHER_SUFFIX.fullmatch(unit.text))


def names_a_price(header: str, surely: bool = False) -> bool:
    """Return whether a header without a unit reads like a price's, or `surely` is one.

    `Import (low tariff)` and `Usage at peak price` only say when the energy was used.
    """
    words = header.casefold()
    if surely:
        words = re.sub(r"\(.*\)|tarif", "", words)
        if _POWER_WORD.search(words) or len(words.split()) > 2:
            return False
    return bool(_PRICE_WORD.search(words))
