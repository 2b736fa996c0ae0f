"""From findings to verdicts, which must not turn on what we had to assume.

A claim is tested on the study's own rows, and again on each variant of an assumption. If one
variant reverses the finding, the claim is untestable, whichever way it first came out.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from dermarket.runs.studies.evidence import BOTH, DEFAULT, PRINTED, Finding, of_method
from dermarket.runs.studies.study import Study

Test: TypeAlias = Callable[[pd.DataFrame], Finding]
Explain: TypeAlias = Callable[[pd.DataFrame], str]

TOO_FEW_RUNS = "the number of runs"
_UNSETTLED = "These do not settle it."
_UNKNOWN = "The cause is not established."


class Claim(NamedTuple):
    """A statement, where it is made, and how to test it on a study's rows."""

    text: str
    source: str
    test: Test
    methods: tuple[str, ...] = ()  # each gets a verdict; none if the claim does not depend on it
    explain: Explain | None = None  # why it fails, if the rows show that
    general: bool = False  # whether it is made of all markets, so that any one can refute it


class Variant(NamedTuple):
    """The study's rows with one of our assumptions changed."""

    turns_on: str  # the assumption, or several with "; " between them
    change: str  # completes "if ..."
    rows: pd.DataFrame
    of_market: bool = True  # and not of the paper's algorithm

    def covers(self, method: str) -> bool:
        """Return whether the variant was run with `method`."""
        return method in set(self.rows.method) or bool((self.rows.method == BOTH).all())


EACH_METHOD = PRINTED, DEFAULT


def record(study: Study[Any], text: str, source: str, found: Finding, cause: str = "") -> None:
    """Add a claim to the study. `cause` is why it would fail, or how it turns on something."""
    if found.holds is None and not found.turns_on:
        found, cause = found._replace(turns_on=TOO_FEW_RUNS), _UNSETTLED
    cause = cause or ("" if found.turns_on else _UNKNOWN)
    study.claim(text, source, found.ours, found.holds, cause, found.turns_on)


def judge(
    study: Study[Any], claims: Iterable[Claim], rows: pd.DataFrame, variants: Sequence[Variant] = ()
) -> None:
    """Test each claim on `rows`, and see whether any of the `variants` reverses the finding."""
    for claim in claims:
        for method in claim.methods or (DEFAULT,):
            own = [variant for variant in variants if variant.covers(method)]
            text = f"{claim.text} ({method})" if claim.methods else claim.text
            record(study, text, claim.source, *_weigh(claim, method, rows, own))


def note_variants(study: Study[Any], variants: Sequence[Variant]) -> None:
    """Tell the reader what a verdict has withstood."""
    changes = "; ".join(variant.change for variant in variants)
    study.notes.append(f"Findings were tested again with each of these changes: {changes}.")


def _weigh(
    claim: Claim, method: str, rows: pd.DataFrame, variants: Sequence[Variant]
) -> tuple[Finding, str]:
    """Return the finding with all that it turns on, and its cause."""
    own = of_method(rows, method)
    found = claim.test(own)
    if found.holds is None:
        return found, ""
    causes = [] if found.holds else _why_it_fails(claim, method, rows)
    turns_on = [found.turns_on]
    for variant in variants:
        assumptions = variant.turns_on.split("; ")
        refuted = claim.general and variant.of_market and not found.holds
        if refuted or set(assumptions) & set(turns_on):
            continue
        other = claim.test(of_method(variant.rows, method))
        if other.holds in (None, found.holds):
            continue
        # A variant has fewer repeats, and so may only have missed a rare counterexample.
        same_seeds = own[own.repeat.isin(variant.rows.repeat)]
        if claim.test(same_seeds).holds == other.holds:
            continue
        outcome = f"It {'holds' if other.holds else 'fails'} if {variant.change}: {other.ours}."
        if claim.general and variant.of_market:
            return Finding(found.ours, False), outcome
        turns_on += assumptions
        causes.append(outcome)
    named = "; ".join(dict.fromkeys(filter(None, turns_on)))
    return found._replace(turns_on=named), " ".join(causes)


def _why_it_fails(claim: Claim, method: str, rows: pd.DataFrame) -> list[str]:
    causes = [claim.explain(of_method(rows, method))] if claim.explain else []
    for other in set(claim.methods) - {method}:
        if claim.test(of_method(rows, other)).holds:
            causes.append(f"The method matters: it holds {'with ' * (other == DEFAULT)}{other}.")
    return list(filter(None, causes))
