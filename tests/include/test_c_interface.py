"""C and C++ programs, compiled against the package under test, and run."""

import math
import os
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path
from types import SimpleNamespace

import pytest

import basin
from tests.compilers import compile_program
from tests.programs import ROOT, environment

HERE = Path(__file__).parent
RUNS = ["plain", "bounds", "upper_only", "threads", "random_seed", "budget", "target", "callback"]
REFUSALS = {
    "null_objective": "objective must not be NULL",
    "null_x": "x must not be NULL",
    "negative_n": "n must be at least 1",
    "negative_sigma": "sigma must be positive",
    "negative_budget": "max_evals must be at least 1",
    "no_threads": "n_threads must be at least 1",
    "crossed_bounds": "bounds[0]",
    "unknown_method": "'cmaes %s\ufffd'",
}


def output_of(program, *arguments, **changes):
    settings = environment(**{"BASIN_PYTHON": sys.executable, "LC_ALL": "C.UTF-8", **changes})
    done = subprocess.run(
        [program, *arguments], env=settings, capture_output=True, encoding="utf-8"
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    return compile_program(HERE / "cases.c", tmp_path_factory.mktemp("c"))


@pytest.fixture(scope="module")
def printed(program):
    lines = output_of(program, *RUNS, "method", "nan", *REFUSALS).splitlines()
    return {name: fields for name, *fields in (line.split("|") for line in lines)}


def outcome(fields):
    status, x0, x1, fun, nfev, calls, seed, message = fields
    assert nfev == calls
    return SimpleNamespace(
        status=int(status),
        x=[float(x0), float(x1)],
        fun=float(fun),
        nfev=int(nfev),
        seed=int(seed),
        message=message,
    )


def bowl(x):
    return (x[0] - 3) * (x[0] - 3) + (x[1] - 3) * (x[1] - 3)


@pytest.mark.parametrize(
    ("case", "status", "options"),
    [
        ("plain", 0, {}),
        ("threads", 0, {}),
        ("first_thread", 0, {}),
        ("second_thread", 0, {}),
        ("random_seed", 0, {}),
        ("bounds", 0, {"bounds": [(0, 1), (None, None)]}),
        ("upper_only", 0, {"bounds": [(None, 1), (None, None)]}),
        ("target", 0, {"target": 0.01}),
        ("method", 0, {"method": "nelder-mead"}),
        ("budget", 1, {"max_evals": 17}),
        ("callback", 2, {"callback": lambda progress: progress.fun < 1}),
    ],
)
def test_a_run_from_c_is_the_run_from_python(printed, case, status, options):
    found = outcome(printed[case])
    expected = basin.minimize(
        bowl, [0.5, 0.5], seed=found.seed if case == "random_seed" else 7, **options
    )
    assert (found.status, found.message) == (status, expected.message)
    assert (found.x, found.fun, found.nfev) == (expected.x.tolist(), expected.fun, expected.nfev)


def test_no_finite_value_has_its_own_status(printed):
    found = outcome(printed["nan"])
    assert (found.status, found.x) == (3, [0.5, 0.5])
    assert math.isnan(found.fun)
    assert "no finite value" in found.message


@pytest.mark.parametrize(("case", "words"), REFUSALS.items())
def test_a_bad_argument_is_refused_before_any_evaluation(printed, case, words):
    found = outcome(printed[case])
    assert (found.status, found.nfev, found.x) == (-1, 0, [0.5, 0.5])
    assert words in found.message


def test_header_and_package_have_one_version(printed):
    assert printed["version"] == [basin.__version__] * 2


def test_user_data_options_and_result_may_be_null(printed):
    status, x = printed["all_null"]
    assert int(status) == 0
    assert abs(float(x)) < 1e-5


def test_the_host_keeps_its_signals_and_locale(printed):
    assert printed["host"] == ["1", "C"]


def test_a_python_without_basin_is_reported(program, tmp_path):
    (tmp_path / "basin.py").write_text("raise ImportError('it is not here')")
    found = outcome(output_of(program, "plain", PYTHONPATH=str(tmp_path)).strip().split("|")[1:])
    assert found.status == -2
    assert "BASIN_PYTHON" in found.message
    assert found.message.endswith("it is not here")


@pytest.mark.parametrize("way", ["on PATH", "by BASIN_PYTHON"])
def test_basin_is_loaded_from_the_environment_of_the_chosen_python(program, tmp_path, way):
    builder = venv.EnvBuilder()
    builder.create(tmp_path / "env")
    python = builder.ensure_directories(tmp_path / "env").env_exe
    packages = sysconfig.get_path("purelib", "venv", {"base": str(tmp_path / "env")})
    Path(packages, "basin.py").write_text("raise ImportError('this is the chosen one')")
    changes = {"BASIN_PYTHON": python}
    if way == "on PATH":
        folders = [str(tmp_path / "missing"), os.path.dirname(python), os.environ["PATH"]]
        changes = {"BASIN_PYTHON": "", "PATH": os.pathsep.join(folders)}
    assert output_of(program, "plain", PYTHONPATH="", **changes).endswith("the chosen one\n")


def test_cpp_passes_exceptions_on(tmp_path):
    assert output_of(compile_program(HERE / "cases.cpp", tmp_path)).splitlines() == [
        "thrown at 9 of 9",
        "status 2 after 1",
        "thrown by the callback",
        "-1 lower and upper",
        "-1 x0[0] is -1.0, ",
        basin.__version__,
    ]


@pytest.mark.parametrize(
    ("name", "answer"),
    [
        ("rosenbrock.c", "f(1.0000, 1.0000, 1.0000)"),
        ("nearest_point.cpp", "nearest is (0.250, 1.000), at 2.000"),
    ],
)
def test_example(name, answer, tmp_path):
    assert answer in output_of(compile_program(ROOT / "examples" / "c" / name, tmp_path))
