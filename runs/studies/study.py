"""What every study works with: its settings, its sweeps, its figures and its claims."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any, Generic, TypeVar

import pandas as pd
from matplotlib.figure import Figure
from pydantic import ValidationError

from dermarket.agents.runtime.remote.connect import connect, require_dask
from dermarket.grid.errors import InputError, suggest
from dermarket.market.settings import Count, Settings, Whole
from dermarket.runs.results.spreadsheet import write_csv
from dermarket.runs.results.staging import staged, write_summary
from dermarket.runs.scenarios.document import set_key
from dermarket.runs.scenarios.problems import first_problem
from dermarket.runs.scenarios.scenario import Scenario
from dermarket.runs.studies import STUDIES
from dermarket.runs.sweeps.plan import Vary
from dermarket.runs.sweeps.result import Sweep
from dermarket.runs.sweeps.sweep import sweep

VERDICTS = {True: "holds", False: "differs", None: "untestable"}
FINDINGS = {True: "agrees", False: "disagrees", None: "open"}  # on the inputs that we assumed


class StudySettings(Settings):
    """What `--set` may change in any study."""

    seed: Whole = 0
    """The seed of the first repeat."""
    repeats: Count | None = None
    """How many seeds each figure averages over. Each study has its own default."""


S = TypeVar("S", bound=StudySettings)


@dataclass
class Study(Generic[S]):
    """A study under way."""

    settings: S
    quick: bool
    folder: Path
    scheduler: str | None = None  # of the workers that all its sweeps share
    progress: Callable[[int, int], object] | None = None
    claims: list[dict[str, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what a reader must know of data and method
    captions: dict[str, str] = field(default_factory=dict)  # of each figure
    suffix: str = ""  # of the names of its files

    def repeats(self, full: int, quick: int) -> int:
        """Return the user's number of repeats, or else the study's own."""
        return self.settings.repeats or (quick if self.quick else full)

    def sweep(
        self, scenario: Scenario | str, vary: Vary, overrides: Mapping[str, Any], **options: Any
    ) -> Sweep:
        """Run a sweep with the study's seed and workers, and note any runs that it had to drop."""
        result = sweep(
            scenario,
            vary,
            overrides={"seed": self.settings.seed, **overrides},
            scheduler=self.scheduler,
            progress=self.progress,
            **options,
        )
        if len(result.failed) == len(result.runs):
            raise InputError(f"every run of the study failed: {result.failed.error.iloc[0]}")
        if not result.converged:
            self.notes += result.warnings
        return result

    def table(self, name: str, data: pd.DataFrame) -> None:
        """Write NAME.csv."""
        write_csv(data, self.folder / f"{name}{self.suffix}.csv")

    def figure(self, name: str, figure: Figure, data: pd.DataFrame, caption: str) -> None:
        """Write NAME.png and NAME.pdf, and the numbers that they show as NAME.csv."""
        figure.savefig(self.folder / f"{name}{self.suffix}.png", dpi=150)
        figure.set_layout_engine(None)  # the layout is done, and takes as long as the drawing
        figure.savefig(self.folder / f"{name}{self.suffix}.pdf")
        self.table(name, data)
        self.captions[name + self.suffix] = caption

    def claim(
        self,
        claim: str,
        paper: str,
        ours: str,
        holds: bool | None,
        cause: str = "",
        turns_on: str = "",
    ) -> None:
        """Add a row to claims.csv. `holds` is computed on our inputs, and None if it cannot be.

        `turns_on` names what we had to assume or choose, if that decides the matter. The claim is
        then untestable. `cause` is left out if the claim holds.
        """
        assert turns_on or holds is not None, "say what an untestable claim turns on"
        if turns_on:
            cause = f"It turns on {turns_on}. {cause}".rstrip()
        self.claims.append(
            {
                "claim": claim,
                "paper": paper,
                "ours": ours,
                "verdict": VERDICTS[None if turns_on else holds],
                "cause": "" if holds and not turns_on else cause,
                "turns_on": turns_on,
                "found": FINDINGS[holds],
            }
        )


def run_study(
    name: str,
    folder: Path,
    quick: bool = False,
    overrides: Mapping[str, Any] | None = None,
    workers: int | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> Study[Any]:
    """Conduct the study `name`, and write its folder whole or not at all."""
    if name not in STUDIES:
        raise InputError(f"there is no study '{name}'. {suggest(name, STUDIES)}")
    module = import_module(f"dermarket.runs.studies.{name}")
    settings = _check(module.SETTINGS, overrides or {})
    with staged(folder, "study") as stage, _scheduler(workers) as scheduler:
        study = Study(settings, quick, stage, scheduler, progress)
        module.conduct(study)
        study.table("claims", pd.DataFrame(study.claims))
        study.table("captions", pd.DataFrame(study.captions.items(), columns=["figure", "caption"]))
        study.notes = list(dict.fromkeys(study.notes))
        summary = {"versions": {"dermarket": version("dermarket")}, "study": name, "quick": quick}
        summary |= {"settings": settings.model_dump(mode="json"), "notes": study.notes}
        write_summary(stage, summary)
    study.folder = folder
    return study


@contextmanager
def _scheduler(workers: int | None) -> Iterator[str | None]:
    if workers is not None and workers < 1:
        raise InputError(f"--workers: expected at least 1, but found {workers}.")
    if workers is None or workers == 1:
        yield None
        return
    require_dask("A study on several workers")
    with connect(workers, None) as client:
        yield client.scheduler.address


def _check(kind: type[S], overrides: Mapping[str, Any]) -> S:
    data: dict[str, Any] = {}
    for key, value in overrides.items():
        set_key(data, key, value)
    try:
        return kind.model_validate(data)
    except ValidationError as error:
        keys, problem = first_problem(error)
        raise InputError(f"--set {'.'.join(keys)}: {problem}") from None
