"""This pytest plugin fails a run in which a worker died, or in which a collected test did not run.

pytest-xdist alone can exit with 0 after a worker aborts during collection, having run no test.
"""

import pytest


class CompleteRun:
    def __init__(self):
        self.collected = set()
        self.finished = set()
        self.deaths = []

    def pytest_collection_finish(self, session):
        self.collected.update(item.nodeid for item in session.items)

    @pytest.hookimpl(optionalhook=True)
    def pytest_xdist_node_collection_finished(self, ids):
        self.collected.update(ids)

    @pytest.hookimpl(optionalhook=True)
    def pytest_testnodedown(self, node, error):
        if error is not None:
            self.deaths.append(f"Worker {node.gateway.id} died: {error}")

    def pytest_runtest_logreport(self, report):
        if report.when == "teardown":
            self.finished.add(report.nodeid)

    def faults(self):
        missed = sorted(self.collected - self.finished)
        if not missed:
            return self.deaths
        return [
            *self.deaths,
            f"{len(missed)} of {len(self.collected)} collected tests did not run, such as {missed[0]}",
        ]

    def pytest_sessionfinish(self, session):
        if self.faults() and session.exitstatus in (pytest.ExitCode.OK, pytest.ExitCode.NO_TESTS_COLLECTED):
            session.exitstatus = pytest.ExitCode.TESTS_FAILED

    def pytest_terminal_summary(self, terminalreporter):
        for fault in self.faults():
            terminalreporter.write_line(fault, red=True)


def pytest_configure(config):
    is_worker = hasattr(config, "workerinput")
    if not is_worker and not config.option.collectonly:
        config.pluginmanager.register(CompleteRun())
