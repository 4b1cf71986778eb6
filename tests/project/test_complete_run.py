"""The test command fails when a worker dies or a collected test does not run."""

import os
import subprocess
import sys

import pytest
from tables import ROOT

PASSES = "def test_one():\n    pass\n\ndef test_two():\n    pass\n"
DIES_IN_COLLECTION = "import os\n\nif os.environ['PYTEST_XDIST_WORKER'] == 'gw1':\n    os._exit(1)\n\n" + PASSES
STOPS_EARLY = "import pytest\n\ndef test_stop():\n    pytest.exit('enough', returncode=0)\n\n" + PASSES


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "workers", "complaint"),
    [(PASSES, 2, None), (DIES_IN_COLLECTION, 2, "Worker gw1 died"), (STOPS_EARLY, 0, "collected tests did not run")],
    ids=["passes", "dies in collection", "stops early"],
)
def test_only_a_complete_run_exits_with_zero(tmp_path, source, workers, complaint):
    (tmp_path / "test_sample.py").write_text(source)
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    environment |= {"PYTHONPATH": str(ROOT / "tests"), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    command = [sys.executable, "-m", "pytest", "-p", "xdist.plugin", "-p", "complete_run", "-n", str(workers)]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (done.returncode == 0) == (complaint is None), done.stdout
    assert (complaint or "2 passed") in done.stdout
