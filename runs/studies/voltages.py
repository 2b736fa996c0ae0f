"""Conducts a study of the square market at two voltages, and joins their verdicts."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

from dermarket.runs.studies.study import FINDINGS, VERDICTS, Study
from dermarket.runs.studies.verdicts import Claim

STATED_KV, INFERRED_KV = 0.23, 7.273
_VOLTAGE = "the voltage"


def volts(kv: float) -> str:
    """Return a voltage as it is usually written."""
    return f"{kv * 1000:g} V" if kv < 1 else f"{kv:g} kV"


def at_both_voltages(
    study: Study[Any], conduct: Callable[[Study[Any]], None], claims: Iterable[Claim]
) -> None:
    """Call `conduct` at the study's voltage, and at the stated one, whose files end in _230v."""
    study.notes.append(
        "The DERs are synthetic. The papers state 230 V. That their losses are those of 7.273 kV "
        "is our inference: it is what kW in R/V² amounts to, and they print no loss figure."
    )
    rows: dict[str, dict[float, dict[str, str]]] = {}
    for kv in dict.fromkeys((study.settings.voltage_kv, STATED_KV)):
        part = replace(
            study,
            settings=study.settings.model_copy(update={"voltage_kv": kv}),
            claims=[],
            suffix="" if kv == study.settings.voltage_kv else _suffix(kv),
        )
        conduct(part)
        for row in part.claims:
            rows.setdefault(row["claim"], {})[kv] = row
        counts = Counter(row["verdict"] for row in part.claims)
        verdicts = ", ".join(f"{verdict}: {counts[verdict]}" for verdict in VERDICTS.values())
        study.notes.append(f"At {volts(kv)} alone, {verdicts}.")
    general = tuple(claim.text for claim in claims if claim.general)
    study.claims += [join(own, text.startswith(general)) for text, own in rows.items()]
    if count := sum(map(_reverses, rows.values())):
        study.notes.append(f"The voltage reverses {count} of these {len(rows)} findings.")


def join(rows: Mapping[float, dict[str, str]], general: bool) -> dict[str, str]:
    """Return one row for a claim. Its verdict is untestable unless the voltages agree on it.

    A `general` claim is made of all markets, so that one voltage can refute it.
    """
    verdict, found = (_common(rows, key) for key in ("verdict", "found"))
    turns_on = [_VOLTAGE] if _reverses(rows) else []
    turns_on += [one for row in rows.values() for one in row["turns_on"].split("; ") if one]
    if general and any(row["verdict"] == VERDICTS[False] for row in rows.values()):
        verdict, turns_on = VERDICTS[False], []
    causes = _each(
        {kv: row["cause"] or "It holds." for kv, row in rows.items()}
        if verdict != VERDICTS[True]
        else {},
        " ",
    )
    joined = next(iter(rows.values())) | {
        "ours": _each({kv: row["ours"] for kv, row in rows.items()}, ". "),
        "verdict": verdict or VERDICTS[None],
        "cause": f"It turns on {_VOLTAGE}. " * (_VOLTAGE in turns_on) + causes,
        "turns_on": "; ".join(dict.fromkeys(turns_on)),
        "found": found or FINDINGS[None],
    }
    keys = ("verdict", "found")
    return joined | {key + _suffix(kv): row[key] for key in keys for kv, row in rows.items()}


def _suffix(kv: float) -> str:
    return f"_{kv * 1000:g}v"


def _common(rows: Mapping[float, dict[str, str]], key: str) -> str | None:
    values = {row[key] for row in rows.values()}
    return values.pop() if len(values) == 1 else None


def _reverses(rows: Mapping[float, dict[str, str]]) -> bool:
    return {row["found"] for row in rows.values()} >= {FINDINGS[True], FINDINGS[False]}


def _each(texts: Mapping[float, str], separator: str) -> str:
    if len(texts) > 1 and len(distinct := set(texts.values())) == 1:
        return f"At both voltages: {distinct.pop()}"
    return separator.join(f"At {volts(kv)}: {text}" for kv, text in texts.items())
