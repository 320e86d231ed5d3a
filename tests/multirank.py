"""The marker `parallel`: run a test's body on several MPI ranks.

Starting MPI takes over a second, so all the selected tests with one rank count share one launch of
pytest under mpirun. Each rank logs its reports to a file, and the pytest that the user started
replays them. If a test hangs or kills the launch, it fails and the rest are launched again.
"""

import faulthandler
import gc
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

from mpi4py import MPI

import pytest

BATCH_VARIABLE = "DGTIME_TEST_BATCH"
SECONDS_TO_AWAIT_OTHER_RANKS = 10
LAUNCH_SETTINGS = {
    # Open MPI: allow root and more ranks than cores, in version 4's spelling and in version 5's.
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    # Ranks that share a core must give way while they wait.
    "OMPI_MCA_mpi_yield_when_idle": "1",
}


def command(ranks, *argv):
    """The command that runs argv on that many ranks, with this environment's own mpirun."""
    argv = [str(argument) for argument in argv]
    if ranks == 1:
        return argv
    launcher = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    return [launcher, "-n", str(ranks), *argv]


def register(config):
    """Install the hooks for this process's part: the user's pytest, or one rank of a launch."""
    for name, value in LAUNCH_SETTINGS.items():
        os.environ.setdefault(name, value)
    config.pluginmanager.register(RankCounts())
    if folder := os.environ.pop(BATCH_VARIABLE, None):
        config.pluginmanager.register(Rank(config, Path(folder)))
    elif MPI.COMM_WORLD.size > 1:
        raise pytest.UsageError("Run pytest without mpirun: it starts the ranks that tests need.")
    else:
        config.pluginmanager.register(Launcher(config))


def rank_count(item):
    return item.callspec.params.get("ranks", 1) if hasattr(item, "callspec") else 1


class RankCounts:
    """Makes one test for each rank count in the marker."""

    def pytest_generate_tests(self, metafunc):
        if marker := metafunc.definition.get_closest_marker("parallel"):
            (counts,) = marker.args
            counts = [counts] if isinstance(counts, int) else counts
            metafunc.parametrize("ranks", counts, indirect=True, ids="ranks={}".format)


class Launcher:
    """Hands the tests that need several ranks to mpirun, and reports them as its own."""

    def __init__(self, config):
        self.config = config
        self.reports = {}

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items):
        items.sort(key=rank_count)
        for item in items:
            if rank_count(item) > 1:
                item.add_marker(pytest.mark.timeout(0), append=False)  # the ranks keep the time

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_protocol(self, item, nextitem):
        ranks = rank_count(item)
        if ranks == 1:
            return None
        item.ihook.pytest_runtest_logstart(nodeid=item.nodeid, location=item.location)
        if item.nodeid not in self.reports:
            remaining = item.session.items[item.session.items.index(item) :]
            self.launch(ranks, [other for other in remaining if rank_count(other) == ranks])
        for report in self.reports[item.nodeid]:
            item.ihook.pytest_runtest_logreport(report=report)
        item.ihook.pytest_runtest_logfinish(nodeid=item.nodeid, location=item.location)
        return True

    def launch(self, ranks, items):
        """Run the items, and keep the reports of all up to the first that did not finish."""
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            batch = {"ranks": ranks, "tests": [item.nodeid for item in items]}
            (folder / "batch.json").write_text(json.dumps(batch))
            options = ["-qs", "-p", "no:cacheprovider", f"--tb={self.config.option.tbstyle}"]
            options += [f"--maxfail={self.config.option.maxfail or 0}"]
            options += [f"--rootdir={self.config.rootpath}", "-c", self.config.inipath]
            files = dict.fromkeys(item.path for item in items)
            launch = subprocess.run(
                command(ranks, sys.executable, "-m", "pytest", *options, *files),
                env={**os.environ, BATCH_VARIABLE: name},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                errors="replace",
            )
            logged = self.read_reports(folder)
        if self.config.option.capture == "no":
            print(launch.stdout)
        for item in items:
            reports = logged[item.nodeid]
            finished = sum(report.when == "teardown" for report in reports) == ranks
            if not finished and not any(report.failed for report in reports):
                text = f"The {ranks} ranks ended before this test did:\n{launch.stdout[-8000:]}"
                reports = [
                    pytest.TestReport(item.nodeid, item.location, {}, "failed", text, "call")
                ]
            self.reports[item.nodeid] = worst_of_each_phase(reports)
            if not finished:
                break

    def read_reports(self, folder):
        reports = defaultdict(list)
        for log in sorted(folder.glob("rank-*.jsonl")):
            for line in log.read_text().splitlines():
                report = self.config.hook.pytest_report_from_serializable(
                    config=self.config, data=json.loads(line)
                )
                if isinstance(report.longrepr, list):  # JSON has no tuple for a skip's reason
                    report.longrepr = tuple(report.longrepr)
                if report.failed:
                    report.sections.append(("failed on", log.stem))
                reports[report.nodeid].append(report)
        return reports


def worst_of_each_phase(reports):
    phases = (
        [report for report in reports if report.when == phase]
        for phase in ("setup", "call", "teardown")
    )
    return [max(phase, key=lambda report: report.failed) for phase in phases if phase]


class Rank:
    """Runs a batch in step with the other ranks, and logs each report."""

    def __init__(self, config, folder):
        self.config = config
        self.batch = json.loads((folder / "batch.json").read_text())
        self.comm = MPI.COMM_WORLD.Dup()
        self.log = folder / f"rank-{self.comm.rank}.jsonl"
        if self.comm.size != self.batch["ranks"]:
            raise pytest.UsageError("This mpirun does not belong to the MPI that mpi4py uses.")

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items):
        collected = {item.nodeid: item for item in items}
        items[:] = [collected[name] for name in self.batch["tests"]]
        gc.freeze()  # the collection after each test need not search the imported modules

    @pytest.hookimpl(tryfirst=True)
    def pytest_timeout_set_timer(self, settings):
        # A rank that waits inside MPI never runs Python's signal handlers.
        faulthandler.dump_traceback_later(settings.timeout, exit=True, file=sys.__stderr__)
        return True

    @pytest.hookimpl(tryfirst=True)
    def pytest_timeout_cancel_timer(self):
        faulthandler.cancel_dump_traceback_later()
        return True

    def pytest_runtest_logreport(self, report):
        data = self.config.hook.pytest_report_to_serializable(config=self.config, report=report)
        with self.log.open("a") as log:
            print(json.dumps(data, default=str), file=log)
        self.meet(SECONDS_TO_AWAIT_OTHER_RANKS if report.failed else float("inf"))
        if report.when == "teardown":
            gc.collect()  # PETSc's destructors are collective

    def meet(self, seconds):
        """Wait for all ranks. After a failure the others may be stuck waiting for this one."""
        arrived = self.comm.Ibarrier()
        deadline = time.monotonic() + seconds
        while not arrived.Test():
            if time.monotonic() > deadline:
                self.comm.Abort(1)
            time.sleep(0.001)
