"""Run SciPy's own installed tests against ``basin.compat.scipy``, and count those that pass.

Run it as ``make check-scipy``. In each test module, the names of the four functions are bound to
the adapter's. A test counts if it calls one of them, under the first that it calls. The check fails
if fewer than 90% pass. Arguments go to pytest, so ``-k`` selects tests and ``--tb=short`` shows why
they fail. With ``--scipy``, the same tests run on SciPy's own functions.
"""

import functools
import inspect
import re
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Generator
from pathlib import Path
from typing import Any

import pytest
import scipy.optimize

import basin.compat.scipy

FUNCTIONS = ("minimize", "least_squares", "curve_fit", "differential_evolution")
REQUIRED = 0.9
OPTIMIZE = Path(scipy.optimize.__file__).parent
# The other files that call these functions test shgo, dual_annealing and the like.
FILES = (
    "tests/test_optimize.py",
    "tests/test_minimize_constrained.py",
    "tests/test_constraint_conversion.py",
    "tests/test_cobyla.py",
    "tests/test_cobyqa.py",
    "tests/test_slsqp.py",
    "tests/test_tnc.py",
    "tests/test_trustregion.py",
    "tests/test_lbfgsb_hessinv.py",
    "tests/test_lbfgsb_setulb.py",
    "_trustregion_constr/tests/test_nested_minimize.py",
    "_trustregion_constr/tests/test_report.py",
    "tests/test_least_squares.py",
    "tests/test_minpack.py",
    "tests/test__differential_evolution.py",
)

#: The tests that are left out, by reason. Each pins down SciPy's own implementation, so that no
#: other algorithm could pass it. A test that is only strict, or that wants SciPy's wording, counts.
INTERNALS = {
    "asserts the exact count of calls and the very iterates of SciPy's algorithm": (
        r"test_optimize.py::TestOptimizeWrapper\w+::test_(cg|bfgs|ncg|ncg_hess|ncg_hessp)$",
        r"test_optimize.py::TestOptimizeWrapper\w+::test_neldermead(_initial_simplex)?$",
    ),
}
_PRIVATE = "works on the private class DifferentialEvolutionSolver, and never calls the function"


class Substitution:
    """The pytest plugin that binds the functions, and counts the outcomes."""

    def __init__(self, source: Any) -> None:
        self.functions = {
            name: self._watched(name, getattr(source, name))
            for name in FUNCTIONS
            if hasattr(source, name)
        }
        self.called: str | None = None
        self.passed: Counter[str] = Counter()
        self.failed: list[tuple[str, str]] = []
        self.left_out: Counter[str] = Counter()

    def _watched(self, name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def watched(*args: Any, **kwargs: Any) -> Any:
            self.called = self.called or name
            return function(*args, **kwargs)

        return watched

    def pytest_collection_modifyitems(self, items: list[Any]) -> None:
        for module in {item.module for item in items}:
            self._bind(module)
        kept = []
        self.left_out[_PRIVATE] = sum(_uses_the_private_solver(item) for item in items)
        for item in filter(_may_call, items):
            reasons = [
                why for why, tests in INTERNALS.items() if re.search("|".join(tests), item.nodeid)
            ]
            self.left_out.update(reasons)
            kept += [] if reasons else [item]
        items[:] = kept

    def _bind(self, module: Any) -> None:
        """Only the test module sees the change, so SciPy's other solvers stay as they are."""
        for name, value in list(vars(module).items()):
            if value is scipy.optimize:
                stand_in = type(value)(value.__name__)
                vars(stand_in).update(vars(value) | self.functions)
                setattr(module, name, stand_in)
            elif name in self.functions and value is getattr(scipy.optimize, name):
                setattr(module, name, self.functions[name])

    def pytest_runtest_setup(self) -> None:
        self.called = None

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self, item: Any) -> Generator[None, Any, Any]:
        report = yield
        # What SciPy skips, or expects to fail, counts neither way.
        if report.when == "call" and self.called and not hasattr(report, "wasxfail"):
            if report.passed:
                self.passed[self.called] += 1
            elif report.failed:
                self.failed.append((self.called, item.nodeid))
        return report

    def report(self) -> bool:
        """Print the counts, and tell whether enough have passed."""
        print(f"\nSciPy {scipy.__version__}. Left out as tests of its internals:")
        for reason, count in self.left_out.items():
            print(f"{count:5}  {reason}")
        failed = Counter(name for name, _ in self.failed)
        rows = {name: (self.passed[name], failed[name]) for name in FUNCTIONS}
        rows["all"] = self.passed.total(), failed.total()
        for name, (good, bad) in rows.items():
            if good + bad:
                print(f"{name:24}{good:5} of {good + bad:4} pass  {good / (good + bad):7.1%}")
        return self.passed.total() >= REQUIRED * max(sum(rows["all"]), 1)


def _may_call(item: Any) -> bool:
    """Whether the test, or a helper of its class, names one of the functions. It saves time."""
    source = _source(item.function)
    helpers = [getattr(item.cls, name, None) for name in re.findall(r"self\.(\w+)\(", source)]
    source += "".join(_source(helper) for helper in helpers if inspect.isfunction(helper))
    return re.search(rf"\b({'|'.join(FUNCTIONS)})\b", source) is not None


def _uses_the_private_solver(item: Any) -> bool:
    return item.module.__name__.endswith("test__differential_evolution") and not _may_call(item)


_source = functools.cache(inspect.getsource)


def main(arguments: list[str]) -> int:
    plugin = Substitution(scipy.optimize if "--scipy" in arguments else basin.compat.scipy)
    arguments = [argument for argument in arguments if argument != "--scipy"]
    files = [str(OPTIMIZE / name) for name in FILES if (OPTIMIZE / name).exists()]
    with tempfile.TemporaryDirectory() as folder:
        # As in SciPy's own runs, a warning that a test does not expect fails it.
        settings = Path(folder, "pytest.ini")
        settings.write_text(
            "[pytest]\ntimeout = 120\nfilterwarnings =\n  error\n"
            "  ignore::pytest.PytestUnknownMarkWarning\n"
        )
        usual = ["-c", str(settings), f"--rootdir={OPTIMIZE}", f"--confcutdir={OPTIMIZE}"]
        usual += ["-q", "--tb=no", "-p", "no:cacheprovider"]
        status = pytest.main([*usual, *files, *arguments], plugins=[plugin])
    has_run = status in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED)
    return 0 if plugin.report() and has_run else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
