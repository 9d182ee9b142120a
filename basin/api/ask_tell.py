"""The front door for callers who evaluate the points themselves."""

import contextlib
import os
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping
from time import perf_counter
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from basin import _checks
from basin._typing import Matrix, Vector
from basin.api.methods.choice import choose_method
from basin.api.objective import objective_problem
from basin.api.returned_constraints import stored_sizes
from basin.api.run import RunOptions, seed_of_run
from basin.api.told_search import ToldSearch
from basin.api.variables import read_variables
from basin.evaluation.choice import batch_size_for
from basin.evaluation.outputs import CheckedOutputs, Outputs, holds_outputs, read_costs, value_in
from basin.evaluation.values import refuse_truth_values
from basin.framework.differences.finite_diff import difference_method
from basin.framework.problem.constraints import constraints_of
from basin.framework.result import Result
from basin.framework.space.view import for_the_user
from basin.framework.termination import TerminationReason
from basin.sampling.from_solver import never_called
from basin.sampling.matcher import Told, key_of


class AskTell:
    """Any method with the loop in your hands: ask for points, evaluate them, tell their values.

    Values may be told all at once or one at a time, in any order, and for points that were never
    asked for. The object can be pickled or copied at any moment, and shared between threads. A
    copy does not write to the ``checkpoint``.

    The arguments are those of :func:`minimize`, with these differences:

    Args:
        constraints: Their functions are called in this process. One without a function, such as
            ``{"type": "ineq"}`` or ``NonlinearConstraint(None, 0, 1)``, gets its values in
            :meth:`tell`.
        jac, hess: Functions that are called in this process, or a difference scheme.
        max_evals, max_iter, max_time, target: They make :meth:`stop` say so. Only told points
            count against ``max_evals``, and ``max_time`` counts only while the search is open.
        batch_size: ``"workers"`` stands for the cores that this process may use.
        checkpoint: A file that is written at every ask and tell. The same call, in any process,
            goes on from it once this object is closed or its process has ended.

    .. rubric:: Differences from minimize

    With the same seed, it asks for the points that :func:`minimize` evaluates, but CMA-ES does not
    ask for its mean. A sampling method reports a ``target`` as soon as it is told, even within an
    iteration. ``"augmented-lagrangian"`` and ``"barrier"`` also ask for the points at which
    ``minimize`` would call only the constraints. For ``"barrier"``, some of those are infeasible.

    .. rubric:: Late points, and points from elsewhere

    ``"cma-es"``, ``"differential-evolution"`` and ``"random-search"`` do not wait for a late or
    lost value. A rounded copy of a point takes its place, a point from elsewhere joins the search,
    and asking can go on after :meth:`stop`. In CMA-ES, a point from elsewhere takes part with its
    step clipped, however far away it is, and keeps pulling while it is the best. A point that has
    been out for 100 generations leaves :attr:`pending`.

    With ``surrogate`` or ``noise="reevaluate"``, CMA-ES asks for the rows that it needs next, and
    moves on only once it has those exact points. It gives new points meanwhile, and does not refuse
    rounded ones.

    A local method waits for every value. It refuses :meth:`inject`, a rounded copy, and a point
    from elsewhere while its own are out. At other times such a point competes for the result, and
    the method starts at the best one that was told before the first :meth:`ask`. After
    :meth:`stop` it gives no rows.
    """

    def __init__(
        self,
        x0: ArrayLike | Mapping[str, Any],
        sigma: Any = None,
        *,
        method: str | None = None,
        jac: Callable[..., Any] | str | None = None,
        hess: Callable[..., Any] | str | None = None,
        seed: int | None = None,
        bounds: Any = None,
        constraints: Any = (),
        integrality: ArrayLike | None = None,
        max_evals: int | None = None,
        max_iter: int | None = None,
        max_time: float | None = None,
        target: float | None = None,
        batch_size: int | str | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        **method_options: Any,
    ) -> None:
        variables = read_variables(x0, bounds, integrality, sigma)
        space = variables.space
        limits = constraints_of(constraints, variables.x0.size, space, may_be_told=True)
        if jac is True:
            raise ValueError("jac=True is for minimize: give AskTell the gradient as a function")
        for name, scheme in (("jac", jac), ("hess", hess)):
            if isinstance(scheme, str) and difference_method(name, scheme) == "complex":
                raise ValueError(
                    f"{name}={scheme!r} needs complex points, and AskTell's are real: use 'central'"
                )
        # It has no effect here, since the caller decides when to ask.
        _checks.flag("asynchronous", method_options.pop("asynchronous", False))
        choice = choose_method(
            method, variables, limits, jac, hess, method_options, _ARGUMENTS, checkpoint
        )
        problem = objective_problem(never_called, choice.jac, hess, (), False, variables, limits)
        seed = seed_of_run(seed, checkpoint)
        run = RunOptions(max_evals=max_evals, max_iter=max_iter, max_time=max_time, target=target)
        if batch_size is not None:
            from basin.evaluation.cores import usable_cores

            run.batch_size = batch_size_for(batch_size, usable_cores())
        sizes = stored_sizes(choice, method, checkpoint)
        self._search = search = ToldSearch(choice, problem, seed, run, method, sizes)
        self._space, self._n = space, variables.x0.size
        self._constraints = limits
        self._file: Any = None
        self._is_closed = False
        self._out_before: set[bytes] = set()
        self._lock = threading.RLock()
        if checkpoint is not None:
            self._open(checkpoint, search.choice.identity(seed) | {"constraints": limits})
        self._origin = perf_counter() - search.state.elapsed

    def _open(self, checkpoint: Any, identity: dict[str, Any]) -> None:
        from basin.checkpoint.ask_tell import AskTellFile
        from basin.checkpoint.file import path_of

        search, path = self._search, path_of("checkpoint", checkpoint)
        self._file = AskTellFile(path, identity, search.problem, search.solver, search.state)
        self._close_file = weakref.finalize(self, self._file.close)
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(self._close_file)
            search.matcher = self._file.matcher
            search.attach()
            self._out_before = set(map(key_of, search.pending()))
            self._save()
            on_failure.pop_all()

    @property
    def state(self) -> Any:
        """The method's state, to be read and not changed. CMA-ES's ``param`` is the mean."""
        return for_the_user(self._search.method_state())

    @property
    def popsize(self) -> int:
        """The number of points in the present generation or, if there are none, batch."""
        with self._lock:
            return self._search.popsize()

    @property
    def pending(self) -> Matrix:
        """The points that have been asked for and not told, as rows."""
        with self._lock:
            return self._search.pending()

    @property
    def result(self) -> Result:
        """The best point told so far. With ``noise``, the mean and the last median value."""
        with self._lock:
            self._read_clock()
            return self._search.result()

    def params(self, x: ArrayLike) -> dict[str, Any]:
        """One point as a dict, with integers as ``int``. It needs ``x0`` to have been a dict."""
        point = _checks.point("x", x)
        if not self._space.by_name:
            raise ValueError("these variables have no names: give x0 as a dict of parameters")
        if point.size != self._n:
            raise ValueError(f"x must be one point of {self._n} variables, not of {point.size}")
        return self._space.argument(point)

    def ask(self, count: int | None = None) -> Matrix:
        """New points as rows: ``count`` of them, or as much of a batch as the budget has.

        A method that cannot go on without the values that are out gives fewer, or none. After a
        checkpoint is opened again, the first ``ask()`` gives any points that are still out.
        """
        count = None if count is None else _checks.whole_number("count", count)
        _checks.fits_in_memory(f"count={count}", 6 * (count or 0) * (self._n + 8), "ask for fewer")
        with self._lock:
            self._require_open()
            if count is None and self._out_before:
                keys, self._out_before = self._out_before, set()
                if again := [x for x in self._search.pending() if key_of(x) in keys]:
                    return np.array(again)
            self._read_clock()
            points = self._search.ask(count)
            self._save()
            return points

    def tell(self, X: Any, values: Any, constraints: ArrayLike | None = None) -> None:
        """Give the value of each row of ``X``, or of the one point ``X``. NaN rejects a point.

        A value may be :class:`Outputs`, as an objective would return it. ``constraints`` has a row
        for each point, with the values of the declared constraints that have no function, in their
        order, and NaN for a point that failed. A single such declaration may have any number of
        values. Of several, each has one value for each of its limits.

        CMA-ES adapts whenever a generation's worth of values has arrived. Points from elsewhere
        are used too: told before an ask, they give the search a warm start. They count in ``nfev``,
        and must keep to the bounds and integers. A call that is refused changes nothing.
        """
        values, outputs = _without_outputs(values)
        points, costs = _rows_and_values(self._as_rows(X), values, self._n)
        rows = self._constraint_rows(constraints, len(points))
        with self._lock:
            self._require_open()
            self._read_clock()
            told = self._search.receive(points, costs, rows, outputs)
            if self._out_before:
                self._out_before -= set(map(key_of, points))
            try:
                self._search.pass_on()
            finally:  # the values have been paid for, even if a gradient raises
                self._save(told)

    def inject(self, x: Any) -> None:
        """Have the point ``x``, moved inside the bounds if need be, in the next generation."""
        with self._lock:
            self._require_open()
            self._search.inject(self._space.in_order(x, "x"))
            self._save()

    def stop(self) -> TerminationReason | None:
        """Why the search should end, or None. For CMA-ES it is advice: asking can go on."""
        with self._lock:
            self._read_clock()
            stop = self._search.stop()
        return stop and stop.reason

    def close(self) -> None:
        """Release the checkpoint, if there is one. The result can still be read."""
        with self._lock:
            if self._file is not None:
                self._file, self._is_closed = None, True
                self._close_file()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _read_clock(self) -> None:
        self._search.state.elapsed = perf_counter() - self._origin

    def _require_open(self) -> None:
        if self._is_closed:
            raise ValueError("this AskTell has closed its checkpoint: make it again to go on")

    def _save(self, told: Told | None = None) -> None:
        if self._file is not None:
            search = self._search
            if search.matcher is not self._file.matcher:
                self._file.begin_again(search.state, search.matcher, search.choice.name)
            self._file.save(search.result(), search.method_state(), told)

    def _as_rows(self, X: Any) -> Any:
        """``X`` with each dict of parameters replaced by its values."""
        if self._space.by_name and isinstance(X, list | tuple):
            return [self._space.in_order(x, "X") for x in X]
        return self._space.in_order(X, "X") if self._space.by_name else X

    def _constraint_rows(self, given: ArrayLike | None, count: int) -> Matrix | None:
        expected = self._constraints is not None and self._constraints.told
        if given is None and not (expected and count):
            return None
        if given is None:
            raise ValueError(
                "constraints must be told too, since some have no function: give NaN for those of "
                "a point that failed"
            )
        if not expected:
            raise ValueError(
                "constraints are told only for those without a function: declare them, as in "
                'AskTell(..., constraints={"type": "ineq"})'
            )
        refuse_truth_values("constraints holds", given)
        rows = _checks.numbers("constraints", given)
        if rows.ndim > 2 or (rows.shape[:1] != (count,) and not (count == 1 and rows.ndim < 2)):
            raise ValueError(
                f"constraints must hold a row for each of the {count} points in X, "
                f"but its shape is {rows.shape}"
            )
        return rows.reshape(count, -1) if count else None

    def __repr__(self) -> str:
        state = self._search.state
        sigma = f", σ {state.sigma:g}" if hasattr(state, "sigma") else ""
        return f"<AskTell: {state.counts.nfev} told, best {state.best_cost:g}{sigma}>"

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            self._read_clock()
            transient = ("_lock", "_origin", "_close_file")
            saved = {name: part for name, part in vars(self).items() if name not in transient}
            return saved | {"_file": None, "_is_closed": False}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        vars(self).update(saved)
        self._origin = perf_counter() - self._search.state.elapsed
        self._lock = threading.RLock()


_ARGUMENTS = ("sigma", *(AskTell.__init__.__kwdefaults__ or ()))


def _without_outputs(values: Any) -> tuple[Any, dict[int, CheckedOutputs]]:
    """The numbers that were told, and by row the outputs that came with them."""
    values = list(values) if isinstance(values, Iterator) else values
    if not holds_outputs(values):
        return values, {}
    if isinstance(values, Outputs) and np.ndim(values.value) == 0:
        values = [values]
    checked = read_costs(values, len(values.value if isinstance(values, Outputs) else values))
    outputs = {row: each for row, each in enumerate(checked) if isinstance(each, CheckedOutputs)}
    return list(map(value_in, checked)), outputs


def _rows_and_values(X: ArrayLike, values: ArrayLike, n: int) -> tuple[Matrix, Vector]:
    points, costs = _checks.numbers("X", X), _checks.numbers("values", values)
    if points.ndim < 2 and points.size == n * costs.size and (n == 1 or costs.size <= 1):
        points = points.reshape(-1, n)
    if points.ndim != 2 or points.shape[1] != n:
        raise ValueError(
            f"X must be one point of {n} variables or rows of them, but its shape is {points.shape}"
        )
    if costs.shape != points.shape[:1]:
        if costs.size != len(points) or max(costs.shape, default=1) != costs.size:
            raise ValueError(
                f"values must hold one number for each of the {len(points)} points in X, "
                f"but its shape is {costs.shape}"
            )
        costs = costs.reshape(-1)
    return points, costs
