"""Which entries of a Jacobian can be other than zero, and which columns can share a probe."""

import functools
from typing import Any

import numpy as np

from basin import _checks
from basin._core.local.differences import group_columns
from basin._typing import Indices, Mask, Vector


@functools.lru_cache(maxsize=16)
def counting(n: int) -> Indices:
    """0, 1, ..., n - 1, to be read only."""
    numbers = np.arange(n)
    numbers.flags.writeable = False
    return numbers


class Pattern:
    """The layout of a dense matrix of derivatives: column after column, one probe for each."""

    starts: Indices | None = None
    rows: Indices | None = None

    def size(self, m: int, n: int) -> int:
        """The number of entries."""
        return m * n

    def groups_of(self, columns: Indices) -> tuple[Indices, int]:
        """The probe, counted from 0, that moves each of ``columns``, and the number of probes."""
        return counting(columns.size), columns.size

    def copy_columns(self, target: Vector, source: Vector, chosen: Mask) -> None:
        """Copy the entries of the ``chosen`` columns."""
        target.reshape(chosen.size, -1)[chosen] = source.reshape(chosen.size, -1)[chosen]

    def matrix(self, entries: Vector, n: int) -> Any:
        """The matrix with these entries."""
        return entries.reshape(n, -1).T


class SparsePattern(Pattern):
    """Compressed columns. Those that have no row in common are moved by the same probe."""

    starts: Indices
    rows: Indices

    def __init__(self, name: str, sparsity: Any) -> None:
        from scipy import sparse

        given = sparsity if sparse.issparse(sparsity) else _checks.numbers(name, sparsity)
        if given.ndim != 2:
            raise ValueError(
                f"{name} must be a matrix with a row for each residual and a column for each "
                f"variable, not of shape {given.shape}"
            )
        by_columns = sparse.csc_array(given != 0)
        by_rows = by_columns.tocsr()
        self.name = name
        self.shape = by_columns.shape
        self.starts = by_columns.indptr.astype(np.intp)
        self.rows = by_columns.indices.astype(np.intp)
        self._groups = np.zeros(self.shape[1], np.intp)
        row_starts, row_columns = by_rows.indptr.astype(np.intp), by_rows.indices.astype(np.intp)
        group_columns(self.starts, self.rows, row_starts, row_columns, self._groups)

    def size(self, m: int, n: int) -> int:
        if self.shape != (m, n):
            raise ValueError(
                f"{self.name} has shape {self.shape}, but there are {m} residuals and {n} variables"
            )
        return self.rows.size

    def groups_of(self, columns: Indices) -> tuple[Indices, int]:
        groups = self._groups[columns]
        numbers = np.cumsum(np.bincount(groups) > 0, dtype=np.intp)
        return numbers[groups] - 1, int(numbers[-1])

    def copy_columns(self, target: Vector, source: Vector, chosen: Mask) -> None:
        np.copyto(target, source, where=np.repeat(chosen, np.diff(self.starts)))

    def matrix(self, entries: Vector, n: int) -> Any:
        from scipy import sparse

        return sparse.csc_array((entries, self.rows, self.starts), shape=self.shape).tocsr()
