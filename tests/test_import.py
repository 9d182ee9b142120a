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
    done = run_python("-c", program, cwd=tmp_path)
    assert (done.stdout, done.stderr) == ("[]\n", "")
