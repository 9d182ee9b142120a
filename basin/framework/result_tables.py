"""A result as tables, for a notebook and for the terminal."""

import html
import reprlib
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from basin.framework.fit_report import Fit, figure_rows, minima_rows, parameter_rows, text_table
from basin.framework.text import inert

if TYPE_CHECKING:
    from basin.framework.result import Result

_MOST_ROWS = 60
_LONGEST_ITEM = 80

_SHORT = reprlib.Repr()
_SHORT.maxdict, _SHORT.maxstring, _SHORT.maxother = 12, _LONGEST_ITEM, _LONGEST_ITEM


class Table(NamedTuple):
    """Rows of text without control characters, under a ``head`` unless that is empty."""

    head: tuple[str, ...]
    rows: list[tuple[str, ...]]


def brief(value: Any) -> str:
    """A user's data on one short line."""
    if isinstance(value, float):
        return f"{value:.8g}"
    with np.printoptions(threshold=6, edgeitems=2, precision=4):
        text = value if isinstance(value, str) else _SHORT.repr(value).replace("\n", "")
    return inert(text[:1000] + "..." * (len(text) > 1000))


def tables_of(result: "Result") -> list[Table]:
    """The parameters, any info, the figures of the run, and any minima of many starts."""
    tables = [_parameters(result)]
    if result.info is not None:
        items = result.info if isinstance(result.info, dict) else {"": result.info}
        rows = [(brief(name), brief(item)) for name, item in list(items.items())[:_MOST_ROWS]]
        tables.append(_table(("info", "value"), rows, len(items)))
    tables.append(Table((), _figures(result)))
    if result.minima:
        head, *ends = minima_rows(result.minima, _names(result))
        tables.append(_table(head, ends, len(result.minima)))
    return tables


def as_text(table: Table) -> str:
    """A table in columns."""
    rows = [table.head, *table.rows] if table.head else table.rows
    if len(rows[0]) > 2:
        return "\n".join(text_table(rows, len(rows[0]) - 1))
    width = max(len(label) for label, _ in rows)
    return "\n".join(f"{label:{width}}  {text}".rstrip() for label, text in rows)


def as_html(result: "Result") -> str:
    """The outcome in a sentence, above the tables side by side. The notebook styles them."""
    outcome = "Success" if result.success else "No success" if result.reason else "Unfinished"
    tables = "".join(map(_html_table, tables_of(result)))
    # The classes keep MathJax from reading what stands between dollar signs as a formula.
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<p><b>{outcome}:</b> {html.escape(inert(result.message))}</p>"
        '<div style="display: flex; flex-wrap: wrap; align-items: flex-start; gap: 0 2em">'
        f"{tables}</div></div>"
    )


def _names(result: "Result") -> list[str]:
    given = result.params or (result.fit or Fit()).names
    names = given or (f"x[{j}]" for j in range(result.x.size))
    return [inert(name) for name, _ in zip(names, range(_MOST_ROWS), strict=False)]


def _parameters(result: "Result") -> Table:
    fit, n, names = result.fit or Fit(), result.x.size, _names(result)
    if result.residuals is not None:
        head = ("parameter", "value", "std. error", "", "")
        return _table(head, list(parameter_rows(result, fit, names)), n)
    values = result.params.values() if result.params else result.x[:_MOST_ROWS].tolist()
    shown = [str(value) if isinstance(value, int) else f"{value:.10g}" for value in values]
    return _table(("parameter", "value"), list(zip(names, shown, strict=False)), n)


def _table(head: tuple[str, ...], rows: list[Any], count: int) -> Table:
    if count > len(rows):
        rows.append((f"and {count - len(rows):,} more", *[""] * (len(head) - 1)))
    return Table(head, rows)


def _figures(result: "Result") -> list[tuple[str, ...]]:
    if result.residuals is not None and result.fit is not None:
        rows: dict[str, Any] = dict(figure_rows(result, result.fit))
    else:
        rows = {
            "fun": f"{result.fun:.10g}",
            "constraint violation": result.constraint_violation
            and f"{result.constraint_violation:.3g}",
            "iterations": f"{result.nit:,}",
            "evaluations": f"{result.nfev:,}",
            "derivatives": result.njev and f"{result.njev:,}",
            "Hessians": result.nhev and f"{result.nhev:,}",
        }
    rows |= {
        "failures": result.failures and f"{len(result.failures):,}",
        "reason": result.reason and result.reason.name,
        "seed": result.seed is not None and str(result.seed),
        "batch size": result.batch_size > 1 and str(result.batch_size),
    }
    return [(label, text) for label, text in rows.items() if text]


def _html_table(table: Table) -> str:
    def row(tag: str, cells: tuple[str, ...]) -> str:
        # The last of more than two columns holds notes.
        sides = ("left", *["right"] * max(1, len(cells) - 2), "left")
        parts = [
            f'<{tag} style="text-align: {side}">{html.escape(cell)}</{tag}>'
            for side, cell in zip(sides, cells, strict=False)
        ]
        return f"<tr>{''.join(parts)}</tr>"

    head = f"<thead>{row('th', table.head)}</thead>" if table.head else ""
    body = "".join(row("td", cells) for cells in table.rows)
    return f'<table style="width: auto; margin: 0 0 1em">{head}<tbody>{body}</tbody></table>'
