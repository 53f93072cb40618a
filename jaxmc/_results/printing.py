"""Estimates as a person would write them: to the digits that the error supports."""

import html
import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import jax
import numpy as np

from .._backend.pytrees import PyTree
from .status import Status, flag_names

# A longer array is printed with an ellipsis.
_MOST_ENTRIES = 24


class _Text(str):
    """A string that containers print without quotes."""

    def __repr__(self) -> str:
        return str(self)


def format_values(values: Any, stderrs: Any) -> str:
    return repr(jax.tree.map(_format_array, values, stderrs))


def format_flags(status: Any, places: Mapping[Status, str] = MappingProxyType({})) -> str:
    """Nothing if no flag is set, else a clause that names the flags."""
    status = np.asarray(status)
    if not status.any():
        return ""
    listed = flag_names(int(np.bitwise_or.reduce(status, axis=None)), places)
    share = f" in {np.count_nonzero(status):,} of {status.size:,}" if status.ndim else ""
    return f"; flagged {listed}{share}"


def _format_array(value: PyTree, stderr: PyTree) -> _Text:
    value, stderr = np.asarray(value), np.asarray(stderr)

    def entry(index: Any) -> str:
        return format_number(value.flat[index], float(stderr.flat[index]))

    indices = np.arange(value.size).reshape(value.shape)
    style: Any = {"int": entry}
    return _Text(
        np.array2string(indices, 100, separator=", ", formatter=style, threshold=_MOST_ENTRIES)
    )


def format_number(value: PyTree, stderr: float) -> str:
    """`value ± stderr`, with two digits of the error, and no more than the float holds."""
    size = float(abs(value))
    if not (math.isfinite(size) and 0 < stderr < math.inf):
        return f"{str(value).removesuffix('.0')} ± {stderr:.2g}"
    power = _leading_power(max(size, stderr))
    last = _leading_power(float(f"{stderr:.1e}")) - 1
    finest = power - np.finfo(value.dtype).precision
    shown = 0 if power >= -3 and power < 7 and max(last, finest) <= 0 else power
    decimals = shown - max(last, finest)

    def digits(number: float, sign: str = "") -> str:
        return f"{number / 10.0**shown:{sign}z.{max(decimals, 0)}f}"

    text = digits(float(value.real))
    if np.iscomplexobj(value):
        text = f"({text}{digits(float(value.imag), '+')}j)"
    error = digits(stderr) if last >= finest else f"{stderr / 10.0**shown:.1e}"
    return f"({text} ± {error})e{shown:+03d}" if shown else f"{text} ± {error}"


def _leading_power(number: float) -> int:
    return int(f"{number:.15e}".partition("e")[2])


def format_columns(columns: dict[str, list[str]]) -> str:
    """A plain table, with each heading over its cells."""
    cells = [[heading, *column] for heading, column in columns.items()]
    padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in cells]
    return "\n".join("  ".join(row) for row in zip(*padded, strict=True))


def format_html(columns: dict[str, list[str]], caption: str) -> str:
    """The same table for a notebook."""

    def row(cells: Any, tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(row(cells, "td") for cells in zip(*columns.values(), strict=True))
    below = f'<caption style="caption-side: bottom">{html.escape(caption)}</caption>'
    return f"<table>{below}<thead>{row(columns, 'th')}</thead><tbody>{body}</tbody></table>"
