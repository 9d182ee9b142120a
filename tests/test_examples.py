"""Every example runs as its docstring says."""

import pytest

from tests.programs import ROOT, run_python

TESTED_APART = ("service", "external_simulator")
EXAMPLES = sorted(path for path in ROOT.glob("examples/*.py") if path.stem not in TESTED_APART)

# What the answer must look like, where one is known.
ANSWERS = {
    "ask_and_tell": "x: [0.2 0.5 0.7]",
    "constrained": "radius 5.947 cm, height 9.000 cm, 1.0000 litres",
    "dask_cluster": "reason: TARGET_COST",
    "lynx_hare": "594.74",
    "quick_start": "x: [1. 1. 1. 1. 1.]",
    "vectorized": "reason: TARGET_COST",
}


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_example_runs(example, tmp_path):
    assert ANSWERS.get(example.stem, "") in run_python(example, cwd=tmp_path).stdout


def test_the_manual_shows_the_job_script_that_is_checked_on_slurm():
    script = (ROOT / "examples" / "slurm" / "job.sh").read_text("utf-8")
    assert f"```sh\n{script}```" in (ROOT / "docs" / "cluster.md").read_text("utf-8")
