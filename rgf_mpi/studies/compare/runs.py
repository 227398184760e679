"""The one runner of experiments: each run is done once, and kept so that an interrupted study resumes."""

import os
import re
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

from rgf_mpi.core.errors import RgfError
from rgf_mpi.core.status import Status
from rgf_mpi.records.files import DamagedFileError, read_json, write_json
from rgf_mpi.report.canvas import make_folder
from rgf_mpi.report.progress import Progress
from rgf_mpi.studies.compare.trial import Options, Outcome, Scoring, SetUp, Trial, run_trial
from rgf_mpi.studies.fingerprint import file_digest, fingerprint
from rgf_mpi.studies.launch.job import run_job

_RUN_FILE = re.compile(r"[0-9a-f]{32}\.json")


class Subject(NamedTuple):
    """A problem on which methods are run."""

    agents: int
    set_up: SetUp
    # A fingerprint of what must not have changed for a stored run to be used again.
    identity: str
    # Packed for each rank, if set_up needs that.
    own: tuple[bytes, ...] = ()
    # F*, if the user knows it.
    optimum: float | None = None
    # Whether the reference solve may know it.
    built_in: bool = False


@dataclass
class Run:
    subject: Subject
    options: Options
    scoring: Scoring = field(default_factory=Scoring)
    # Whether it is an error if this run gives no answer.
    required: bool = False

    @cached_property
    def key(self) -> str:
        topology = self.options.get("topology")
        graphs = topology if isinstance(topology, list | tuple) else [topology]
        files = [file_digest(graph) for graph in graphs if isinstance(graph, str | os.PathLike)]
        subject, options = self.subject, sorted(self.options.items())
        return fingerprint((subject.agents, subject.identity, options, files, self.scoring))


class Runner:
    def __init__(self, launcher: list[str], progress: str, out: Path | None, stores: bool = True) -> None:
        """The job's scratch folder goes into out, since rank 0 might not share the system's."""
        self._launcher, self._progress, self._out = launcher, progress, out
        self._store = out / "runs" if out and stores else None
        self._known: dict[str, Trial] = {}
        self.reused = 0

    def forget(self) -> None:
        for path in self._store.glob("*") if self._store else ():
            if _RUN_FILE.fullmatch(path.name):
                path.unlink()

    def _recall(self, key: str) -> bool:
        if key not in self._known and self._store and (path := self._store / f"{key}.json").exists():
            with suppress(DamagedFileError, KeyError):
                stored = read_json(path)
                self._known[key] = Trial(*(stored[name] for name in Trial._fields))
                self.reused += 1
        return key in self._known

    def _keep(self, key: str, trial: Trial) -> None:
        self._known[key] = trial
        # What failed may be mended by next time, without any change that we could see.
        if self._store and trial.status not in (Outcome.FAILED, Outcome.REFUSED, Status.SIGNAL):
            write_json(self._store / f"{key}.json", trial._asdict())

    def __getitem__(self, run: Run) -> Trial:
        return self._known[run.key]

    def do(self, wanted: Sequence[Run], purpose: str = "", timeout: float | None = None) -> None:
        """Do the runs that are not yet known, in as few launches as their subjects allow."""
        waiting = {run.key: run for run in wanted if not self._recall(run.key)}
        launches: dict[tuple[int, tuple[bytes, ...]], list[Run]] = {}
        for run in waiting.values():
            launches.setdefault((run.subject.agents, run.subject.own), []).append(run)
        if self._store:
            make_folder(self._store)
        queue = [run for runs in launches.values() for run in runs]

        def show() -> None:
            done = len(waiting) - len(queue)
            bar.show(done / len(waiting), f"{purpose}: {done} of {len(waiting)} runs")

        def finished(outcome: list[Trial | None] | RgfError) -> None:
            run = queue.pop(0)
            trial = Trial.of_error(outcome) if isinstance(outcome, RgfError) else next(filter(None, outcome))
            if run.required and not trial.answered:
                raise trial.as_error()
            self._keep(run.key, trial)
            show()

        with closing(Progress(self._progress, first_line_after=0)) as bar:
            for (agents, own), runs in launches.items():
                show()
                tasks = [partial(run_trial, run.subject.set_up, run.options, run.scoring) for run in runs]
                limit = runs[0].options.get("stall_limit")
                run_job(
                    self._launcher,
                    agents,
                    tasks,
                    finished,
                    own=own,
                    scratch_in=self._out,
                    timeout=timeout,
                    stall_limit=limit,
                )
