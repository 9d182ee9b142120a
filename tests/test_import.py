"""What ``import basin`` does, and what it leaves for later."""

import shutil

from tests.programs import PACKAGE, run_python


def test_an_unbuilt_checkout_says_how_to_build(tmp_path):
    compiled = shutil.ignore_patterns("*.so", "*.pyd", "__pycache__")
    shutil.copytree(PACKAGE, tmp_path / "basin", ignore=compiled)
    done = run_python("-c", "import basin", cwd=tmp_path, check=False, PYTHONPATH=str(tmp_path))
    assert done.returncode == 1
    last_line = done.stderr.splitlines()[-1]
    assert last_line.startswith("ImportError: basin's compiled core has not been built")
    assert "make build" in last_line


def test_import_is_light_and_quiet(tmp_path):
    heavy = {"scipy.optimize", "scipy.sparse", "joblib", "sqlite3", "rich", "matplotlib"}
    # What scipy.linalg loads is beyond basin's choice: in SciPy 1.13, that is scipy.sparse.
    program = f"""if True:
        import sys, scipy.linalg
        before = set(sys.modules)
        import basin
        print(sorted({heavy} & set(sys.modules) - before))
    """

    heavy = {"scipy", "basin.solvers", "joblib", "sqlite3", "rich", "matplotlib"}
    program = f"import sys, basin; print(sorted({heavy} & set(sys.modules)))"
    done = run_python("-c", program, cwd=tmp_path)
    assert (done.stdout, done.stderr) == ("[]\n", "")


def test_names_that_load_on_first_use_are_public_like_any_other(tmp_path):
    program = """
import pickle, basin
assert set(basin.__all__) <= set(dir(basin)) and "CmaEs" not in vars(basin)
from basin import *
assert CmaEs is basin.CmaEs is pickle.loads(pickle.dumps(CmaEs))
assert not hasattr(basin, "CmaEz")
"""
    run_python("-c", program, cwd=tmp_path)


def test_a_worker_process_does_not_load_scipy(tmp_path):
    program = """
import sys, basin
assert basin.minimize(lambda x: "scipy" in sys.modules, [0.0], n_jobs=2, max_evals=1).fun == 0
"""
    run_python("-c", program, cwd=tmp_path)
