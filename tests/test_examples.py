"""Every example runs as its docstring says."""

import pytest

from tests.programs import ROOT, run_python

# The service runs until it is stopped, and has tests of its own.
EXAMPLES = sorted(path for path in ROOT.glob("examples/*.py") if path.stem != "service")


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_example_runs(example, tmp_path):
    run_python(example, cwd=tmp_path)
