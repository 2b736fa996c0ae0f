"""What the text says of Table IV, and of Figs. 5 and 7.

Verdicts are for the clustering as printed. An ordering holds if its whole 95% interval agrees,
and is untestable while the interval includes both signs. So is a claim that a probe reverses.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from dermarket.runs.studies.evidence import DEFAULT, PRINTED, estimate, within
from dermarket.runs.studies.programs.groups import (
    FUZZY,
    LINKAGE,
    NO_FUEL_CELLS,
    SKEWED,
    Draws,
)
from dermarket.runs.studies.study import Study
from dermarket.runs.studies.verdicts import TOO_FEW_RUNS

# The totals of the paper's Table IV for each K, where 0 is pay by type.
TABLE_IV: dict[str, dict[int, float]] = {
    "dg": {1: 1508, 2: 1012, 3: 963.2, 4: 963.1, 5: 963.0, 0: 699},
    "idr": {1: 1427, 2: 1427, 3: 1427, 4: 1427, 5: 1427, 0: 1284},
}
_SOME = (2, 3, 4, 5)
_SIZES = "the unpublished sizes of single units"
_UNKNOWN = "The cause is not established."
_PROBES = {
    NO_FUEL_CELLS: ("Without fuel cells", "whether fuel cells are scheduled"),
    SKEWED: ("With skewed sizes too", _SIZES),
}
_OUTCOMES = {True: "and holds", False: "and differs", None: "which leaves it open"}

_Measure = Callable[[str], pd.Series]  # from a case to a value for each draw
_Test = Callable[[pd.Series], bool | None]


def judge_tariffs(study: Study[Any], draws: Draws) -> None:
    """Add the claims on pay and on the make-up of the groups."""
    judge = _Judge(study, draws)
    judge.totals()
    judge.types()
    judge.trends()
    judge.make_up()
    judge.methods()


def _near(paper: float, values: pd.Series) -> bool:
    """Table IV cuts these totals off at whole units."""
    return bool(abs(values.mean() - paper) < 1)


def _above_zero(values: pd.Series) -> bool | None:
    return within("", values.round(9), low=0).holds


def _none(values: pd.Series) -> bool:
    return bool(values.abs().max() <= 1e-6)


class _Judge:
    def __init__(self, study: Study[Any], draws: Draws) -> None:
        self.study, self.draws = study, draws

    def of(self, column: str, program: str, method: str, *ks: int) -> _Measure:
        """Return the mean of `column` over the `ks`."""
        rows = self.draws.groupings
        rows = rows[(rows.program == program) & (rows.method == method) & rows.k.isin(ks)]
        return partial(_of_case, rows, column)

    def claim(
        self,
        claim: str,
        paper: str,
        measure: _Measure,
        test: _Test,
        cause: str = "",
        digits: int = 1,
    ) -> None:
        """Judge the case as printed. It is untestable if one of the two probes reverses it."""
        cases = self.draws.types.case.unique()
        shown = {case: f"{estimate(measure(case).round(9) + 0.0):.{digits}f}" for case in cases}
        ours = f"{PRINTED} {shown[PRINTED]}; {DEFAULT} {shown[DEFAULT]}"
        holds = test(measure(PRINTED))
        turns_on, probes = TOO_FEW_RUNS if holds is None else "", []
        for case, (name, assumption) in _PROBES.items():
            outcome = test(measure(case))
            probes.append(f"{name} it is {shown[case]}, {_OUTCOMES[outcome]}.")
            if not turns_on and outcome not in (None, holds):
                turns_on = assumption
        cause = (cause or ("" if turns_on else _UNKNOWN)) if holds is False else ""
        self.study.claim(claim, paper, ours, holds, " ".join([cause, *probes]).strip(), turns_on)

    def totals(self) -> None:
        dg_cause = (
            "The paper schedules biomass in place of fuel cells. The rest is not established."
        )
        for program, cause in (("dg", dg_cause), ("idr", "")):
            for k, method, name in ((0, "type", "by type"), (1, LINKAGE, "under one tariff")):
                paper, pay = TABLE_IV[program][k], self.of("pay", program, method, k)
                claim = f"{program.upper()} pay {name} (Table IV)"
                self.claim(claim, f"{paper}", pay, partial(_near, paper), cause)
        self.study.claim(
            "DG pay with 2 to 5 groups (Table IV)",
            ", ".join(f"{TABLE_IV['dg'][k]}" for k in _SOME),
            ", ".join(f"{estimate(self.of('pay', 'dg', LINKAGE, k)(PRINTED)):.0f}" for k in _SOME),
            None,
            turns_on=_SIZES,
        )
        self.claim(
            "One IDR tariff costs 11% more than pay by type (V-B)",
            "11%",
            lambda case: (
                100
                * self.of("pay", "idr", LINKAGE, 1)(case)
                / self.of("pay", "idr", "type", 0)(case)
                - 100
            ),
            lambda values: round(values.mean()) == 11,
        )

    def types(self) -> None:
        rows = self.draws.types
        for kind, paper in (("SC", 766), ("MC", 517)):
            pay = partial(_of_case, rows[rows["type"] == kind], "pay")
            claim = f"IDR pay of {kind} by type (Table IV)"
            self.claim(claim, f"{paper}", pay, partial(_near, paper))

    def trends(self) -> None:
        dg, idr = (partial(self.of, "pay", program) for program in ("dg", "idr"))
        self.claim(
            "DG pay falls as there are more groups (V-B)",
            "pay with 2 groups less pay with 5 is above 0",
            _less(dg(LINKAGE, 2), dg(LINKAGE, 5)),
            _above_zero,
        )
        self.claim(
            "IDR pay is the same for any number of groups (V-B)",
            "pay with 1 group less pay with 5 is 0",
            _less(idr(LINKAGE, 1), idr(LINKAGE, 5)),
            _none,
            "Every synthetic MC consumer is far larger than any SC consumer, so the two types "
            "part, and SC gets its own lower price.",
        )
        for name, pay in (("DG", dg), ("IDR", idr)):
            self.claim(
                f"{name} pay by type is less than by groups (V-B)",
                "pay with 5 groups less pay by type is above 0",
                _less(pay(LINKAGE, 5), pay("type", 0)),
                _above_zero,
                "With these sizes no group mixes two prices, so both ways pay the same.",
            )
        self.study.claim(
            "Groups are fairer than types, and induce participation (V-B, VI)",
            "fairer",
            "",
            None,
            "In the paper's model, pay changes no offer.",
            "a measure of fairness, which the paper does not give",
        )

    def make_up(self) -> None:
        self.claim(
            "Every IDR group has a medium commerce consumer (V-B)",
            "a share of 1, with 2 to 5 groups",
            self.of("groups_with_mc", "idr", LINKAGE, *_SOME),
            lambda values: _none(values - 1),
            "Every synthetic MC consumer is far larger than any SC consumer, so SC is a group "
            "by itself.",
            2,
        )
        self.claim(
            "With 6 groups, CHP units are spread over several (Fig. 5)",
            "more than 1 group holds one",
            self.of("groups_with_chp", "dg", LINKAGE, 6),
            lambda values: _above_zero(values - 1),
        )
        self.claim(
            "CHP units are mixed with units of other types (Fig. 5)",
            "more than 0 are, with 2 to 6 groups",
            self.of("chp_among_others", "dg", LINKAGE, *_SOME, 6),
            _above_zero,
        )

    def methods(self) -> None:
        def gap(column: str, program: str) -> _Measure:
            return _less(*(self.of(column, program, one, *_SOME) for one in (FUZZY, LINKAGE)))

        self.claim(
            "Fuzzy c-means divides the DG units more evenly than single linkage (V-B)",
            "its largest group's share of the units, less single linkage's, is below 0",
            gap("largest_group_share", "dg"),
            lambda values: _above_zero(-values),
            digits=3,
        )
        self.claim(
            "Fuzzy c-means puts more units beside the largest than single linkage (V-B)",
            "the difference in units is above 0",
            gap("beside_largest_unit", "dg"),
            _above_zero,
        )
        self.claim(
            "Fuzzy c-means pays DG more than single linkage (Fig. 7)",
            "the difference is above 0, with 2 to 5 groups",
            gap("pay", "dg"),
            _above_zero,
        )
        self.claim(
            "The two methods pay IDR the same (Fig. 7)",
            "the difference is 0, with 2 to 5 groups",
            gap("pay", "idr"),
            _none,
            "Fuzzy c-means can put smaller MC consumers with SC where single linkage does not.",
        )
        self.study.claim(
            "Single linkage separates the resources more accurately (V-B)",
            "more accurate",
            "",
            None,
            turns_on="a measure of accuracy, which the paper does not give",
        )


def _of_case(rows: pd.DataFrame, column: str, case: str) -> pd.Series:
    return rows[rows.case == case].groupby("repeat")[column].mean()


def _less(first: _Measure, second: _Measure) -> _Measure:
    return lambda case: first(case) - second(case)
