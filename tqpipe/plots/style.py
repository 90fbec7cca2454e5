"""What all plots share: colours, axes, and labels that show a user's names as plain text."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from tqpipe.arrays import Array
from tqpipe.results.card import printable

BLUE, RED, GREY, INK = "#0072b2", "#d1452a", "#8a8f98", "#22262b"
# After Okabe and Ito, which readers with colour blindness can tell apart; red is kept for warnings.
PALETTE = (BLUE, "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#7a5195", "#8c6d31")
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
FIGURE_SIZE = (5.0, 3.6)
LONGEST_LABEL = 40
TICK_DIGITS = 8


def new_axes(size: tuple[float, float] = FIGURE_SIZE, count: int = 1) -> Any:
    """A count × count grid of axes in a new pyplot figure, so that notebooks and `plt.show` find it."""
    from matplotlib import pyplot

    return pyplot.subplots(count, count, figsize=size, layout="constrained", squeeze=False)[1]


def prepared(ax: Axes | None) -> Axes:
    axes: Axes = new_axes()[0, 0] if ax is None else ax
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def colour(index: int) -> str:
    return PALETTE[index % len(PALETTE)]


def label(name: object) -> str:
    text = printable(name)
    return text if len(text) <= LONGEST_LABEL else f"{text[: LONGEST_LABEL - 11]}…{text[-10:]}"


def name_axes(ax: Axes, x: str, y: str) -> None:
    ax.set_xlabel(label(x), **AS_TEXT)
    ax.set_ylabel(label(y), **AS_TEXT)


def add_legend(ax: Axes, entries: Mapping[str, Artist], **options: Any) -> None:
    # The names go in afterwards, because Matplotlib drops a label that starts with an underscore.
    legend = ax.legend(entries.values(), [" "] * len(entries), frameon=False, fontsize="small", **options)
    for text, name in zip(legend.get_texts(), entries, strict=True):
        text.set(text=label(name), **AS_TEXT)


def log_z_origin(ax: Axes, log_z: Array, error: Array | float) -> float:
    """Label the y axis, and return what to subtract from log Z: zero, unless ticks would need many digits."""
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set_ylabel("log Z")
    errors = np.nan_to_num(np.broadcast_to(error, log_z.shape), posinf=0.0)
    finite = np.isfinite(log_z)
    if not finite.any():
        return 0.0
    last = float(log_z[finite][-1])
    span = float(np.ptp(log_z[finite]) + 2 * errors[finite].max())
    if span == 0 or abs(last) < span * 10 ** (TICK_DIGITS - 2):
        return 0.0
    origin = round(last, -math.floor(math.log10(span)))
    ax.set_ylabel(f"log Z {'−' if origin > 0 else '+'} {abs(origin):.16g}")
    return origin
