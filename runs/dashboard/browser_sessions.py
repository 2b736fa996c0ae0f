"""What one browser tab has open, runs, shows and has pinned."""

import logging
import secrets
import threading
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from dermarket.grid.errors import InputError
from dermarket.runs.dashboard.form import Form, FormChanges
from dermarket.runs.dashboard.own_tables import Uploads
from dermarket.runs.dashboard.replay import Replayer, StoppedError
from dermarket.runs.dashboard.sources import OpenedScenario, Origin, open_source
from dermarket.runs.interruptions import OUT_OF_MEMORY
from dermarket.runs.result import Result
from dermarket.runs.results.headline import key_chart
from dermarket.runs.simulate import run
from dermarket.runs.views import draw_all
from dermarket.runs.views.figures import draw
from dermarket.runs.views.places import Places, find_places
from dermarket.runs.views.theme import View

_MOST_DESKS = 12
_FILE_GONE = "An address cannot hold a file, and this one is gone. Drop it in again, or remove it."


@dataclass(eq=False)
class ShownRun:
    """A finished run. `number` tells it from the other runs of its tab."""

    number: int
    source: str
    plan: FormChanges
    result: Result
    before: Result | None = None  # what was shown until its coalition was selected
    token: str = field(default_factory=secrets.token_hex)  # differs if the run is made again

    def __post_init__(self) -> None:
        self.replayer = Replayer(self.result)

    @property
    def title(self) -> str:
        """The source, and what was changed in it."""
        return " · ".join([self.source, *self.plan.labels])

    @cached_property
    def drawn(self) -> tuple[dict[str, View], list[str]]:
        """The figures of its report, and lines on those that are left out."""
        return draw_all(self.result)

    @property
    def views(self) -> list[View]:
        """The figures of its report."""
        return list(self.drawn[0].values())

    @cached_property
    def key_view(self) -> View | None:
        """The figure that best shows what happened."""
        return draw(key_chart(self.result), self.result) or next(iter(self.views), None)

    @cached_property
    def places(self) -> Places:
        """Where to draw its buses and DERs."""
        return find_places(self.result.scenario.setup)


@dataclass(eq=False)
class RunRequest:
    """One request to run. `problems` are by control, and under "" if they belong to none."""

    number: int
    plan: FormChanges = field(default_factory=FormChanges)
    problems: Mapping[str, str] = field(default_factory=dict)
    progress: tuple[int, int] = (0, 1)
    cancelled: bool = False
    ended: threading.Event = field(default_factory=threading.Event)

    def report(self, done: int, total: int) -> None:
        """Note the progress of the run, and end it if it was cancelled."""
        self.progress = done, total
        if self.cancelled:
            raise StoppedError


class BrowserSession:
    """A tab's state. Only a run that ends well replaces the one that is shown."""

    def __init__(self, paths: Mapping[str, Origin], uploads: Uploads | None = None) -> None:
        self.shown: ShownRun | None = None
        self.pinned: ShownRun | None = None
        self.job = RunRequest(0)
        self.job.ended.set()
        self._paths, self._uploads = paths, uploads or Uploads()
        self._sources: dict[str, OpenedScenario] = {}
        self._lock = threading.Lock()

    def open(self, name: str) -> OpenedScenario:
        """Read the source `name` afresh."""
        if name not in self._paths:
            raise InputError("Choose one of the scenarios in the list.")
        self._sources[name] = open_source(self._paths[name])
        return self._sources[name]

    def submit(self, request: Mapping[str, Any]) -> RunRequest:
        """Act on the page's request unless a later one has overtaken it. Return the latest job."""
        with self._lock:
            if request["number"] <= self.job.number:
                return self.job
            earlier, job = self.job, RunRequest(request["number"])
            earlier.cancelled, self.job = True, job
            if request.get("cancel"):
                job.plan = earlier.plan
                job.cancelled = not self.shown or self.shown.number != earlier.number
                job.ended.set()
            else:
                threading.Thread(target=self._work, args=(job, request), daemon=True).start()
            return job

    def _work(self, job: RunRequest, request: Mapping[str, Any]) -> None:
        try:
            name = request["source"]
            scenario, saved = self._sources.get(name) or self.open(name)
            form, tokens = Form(scenario), request.get("files", {})
            files = self._uploads.find(tokens)
            job.plan = plan = form.plan(request["values"], request.get("members", ()), files)
            plan.problems |= dict.fromkeys(tokens.keys() - files.keys(), _FILE_GONE)
            job.problems = plan.problems
            if not plan.problems:
                job.report(0, scenario.timeline.periods)
                changed = form.apply(plan)
                result = (
                    saved if saved and changed is scenario else run(changed, progress=job.report)
                )
                self._show(job, ShownRun(job.number, name, plan, result))
        except StoppedError:
            pass
        except InputError as error:
            job.problems = job.plan.place(str(error), request.get("touched"))
        except MemoryError:
            job.problems = {"": f"The run failed: {OUT_OF_MEMORY}"}
        except Exception as error:  # from a plugin, say. The page must not wait for ever.
            logging.getLogger(__name__).exception("The run failed.")
            job.problems = {"": f"The run failed with {error!r}. The terminal has the details."}
        finally:
            job.ended.set()

    def _show(self, job: RunRequest, finished: ShownRun) -> None:
        with self._lock:
            if job.cancelled:
                return
            earlier, self.shown = self.shown, finished
            if earlier:
                earlier.replayer.stop()
                if job.plan.members not in ((), earlier.plan.members):
                    finished.before = earlier.result
                    self.pinned = self.pinned or earlier


class BrowserSessions:
    """The sessions of the tabs that were used last, each under a name that cannot be guessed."""

    def __init__(self, paths: Mapping[str, Origin]) -> None:
        self.paths, self.uploads = paths, Uploads()
        self._desks: OrderedDict[str, BrowserSession] = OrderedDict()
        self._lock = threading.Lock()

    @staticmethod
    def new_name() -> str:
        """Return a name for a tab that has just opened."""
        return secrets.token_hex(12)

    def __getitem__(self, name: str) -> BrowserSession:
        with self._lock:
            desk = self._desks.pop(name, None) or BrowserSession(self.paths, self.uploads)
            self._desks[name] = desk
            if len(self._desks) > _MOST_DESKS:
                self._desks.popitem(last=False)[1].job.cancelled = True
            return desk

    def find(self, name: str, number: int | None) -> ShownRun | None:
        """Return the run that a tab shows, if that is still the one with `number`."""
        shown = self[name].shown if name in self._desks else None
        return shown if shown and shown.number == number else None
