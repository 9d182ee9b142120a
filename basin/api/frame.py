"""A stored run as a pandas ``DataFrame``."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from basin import _extras
from basin.evaluation.outputs import Outputs
from basin.framework.problem.constraints import ConstraintValues

if TYPE_CHECKING:
    from basin.api.load_run import Evaluation, StoredRun

Columns = dict[Any, Any]


def frame_of(run: "StoredRun") -> Any:
    """The table of :meth:`StoredRun.to_frame`."""
    pandas = _extras.require("pandas", extra="pandas", purpose="to_frame")
    calls = run._costed()
    values = {"fun": run.costs, "constraint_violation": _violations(run, calls), **_margins(calls)}
    failures = {
        name: _objects(each.failure and getattr(each.failure, field) for each in calls)
        for name, field in (("failure", "cause"), ("failure_message", "message"))
    }
    parameters, items = _parameters(run), _items(calls, pandas)
    # A name that nothing else wants stays as it is, so that renaming one cannot displace another.
    own = {*values, *failures}
    parameters = _renamed(parameters, "params.", own, wanted=items)
    items = _renamed(items, "info.", own | set(parameters))
    return pandas.DataFrame(parameters | values | items | failures)


def _parameters(run: "StoredRun") -> Columns:
    points = run.points
    params = run.result.params or {f"x[{i}]": 0.0 for i in range(points.shape[1])}
    return {
        name: column.astype(np.int64) if isinstance(value, int) else column
        for (name, value), column in zip(params.items(), points.T, strict=True)
    }


def _violations(run: "StoredRun", calls: list["Evaluation"]) -> Any:
    """The most by which each point breaks a constraint, and NaN where that is not known."""
    # Some methods call the declared constraints apart from the objective, and not at every point.
    apart = {each.x.tobytes(): each.value for each in run.evaluations if each.kind == "constraints"}
    is_declared = "constraints" in run.settings
    is_returned = any(_returned(each) is not None for each in calls)
    violations = np.zeros(len(calls))
    for row, each in enumerate(calls):
        parts = [_returned(each)] if is_returned else []
        if is_declared:
            value = each.value.value if isinstance(each.value, Outputs) else each.value
            is_fused = each.kind == "constrained"
            parts.append(value and value[1] if is_fused else apart.get(each.x.tobytes()))
        for part in parts:
            is_known = part is not None and not np.isnan(np.hstack(part)).any()
            violations[row] = np.maximum(violations[row], part.violation() if is_known else np.nan)
    return violations


def _returned(call: "Evaluation") -> Any:
    """The constraints that the objective returned, or None."""
    outputs: Any = call.value
    if not isinstance(outputs, Outputs) or not np.size(outputs.nonpositive) + np.size(outputs.zero):
        return None
    return ConstraintValues(np.asarray(outputs.nonpositive), np.asarray(outputs.zero))


def _margins(calls: list["Evaluation"]) -> Columns:
    columns: Columns = {}
    returned = list(map(_returned, calls))
    for side, name in enumerate(("nonpositive", "zero")):
        for row, values in enumerate(returned):
            for i, margin in enumerate(() if values is None else values[side].tolist()):
                if (label := f"{name}[{i}]") not in columns:
                    columns[label] = np.full(len(calls), np.nan)
                columns[label][row] = margin
    return columns


def _items(calls: list["Evaluation"], pandas: Any) -> Columns:
    """A column for each item that any point's info has. Info that is no dict is one item."""
    infos = [
        each.info
        if isinstance(each.info, dict)
        else {}
        if each.info is None
        else {"info": each.info}
        for each in calls
    ]
    names = dict.fromkeys(name for info in infos for name in info)
    return {name: _column([info.get(name) for info in infos], pandas) for name in names}


def _column(cells: list[Any], pandas: Any) -> Any:
    """Cells of one kind of number as numbers, and any others as they are. None is a missing one."""
    kinds = {type(cell) for cell in cells if cell is not None}
    has_gaps = any(cell is None for cell in cells)
    largest = max((abs(cell) for cell in cells if type(cell) is int), default=0)
    if kinds == {bool}:
        return pandas.array(cells, "boolean") if has_gaps else np.array(cells)
    if kinds == {int} and largest < 2**63:
        return pandas.array(cells, "Int64") if has_gaps else np.array(cells, np.int64)
    if kinds and kinds <= {int, float, np.complex128} and largest <= 2**53:
        return np.array([math.nan if cell is None else cell for cell in cells])
    return _objects(cells)


def _objects(cells: Iterable[Any]) -> Any:
    return np.fromiter(cells, object)


def _renamed(columns: Columns, prefix: str, taken: set[Any], wanted: Iterable[Any] = ()) -> Columns:
    """The columns, with ``prefix`` before each name that is ``taken``, as often as it takes."""
    renamed, avoided = {}, {*taken, *wanted, *columns}
    for name, column in columns.items():
        if name in taken:
            while name in avoided:
                name = f"{prefix}{name}"
            avoided.add(name)
        renamed[name] = column
    return renamed
