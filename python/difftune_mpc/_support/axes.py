"""What all plots share. Matplotlib is imported when the first is drawn."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeVar

from . import check

T = TypeVar("T")
# The style of a line that marks a limit.
LIMIT = {"color": "0.35", "linestyle": ":", "linewidth": 1.2}


def new_figure(size: tuple[float, float]) -> Any:
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout="constrained")


def labelled(name: str, items: T | Mapping[str, T], kind: type[T]) -> dict[str, T]:
    named = dict(items) if isinstance(items, Mapping) else {"": items}
    if not named:
        raise ValueError(f"{name} is empty")
    return {label: check.instance(name, item, kind) for label, item in named.items()}


def axes(ax: Any, **options: Any) -> Any:
    return new_figure((5.5, 4)).add_subplot(**options) if ax is None else ax


def legend(ax: Any, **options: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", **options)


def by_episode(ax: Any, quantity: str, log: bool) -> None:
    from matplotlib.ticker import LogFormatter, MaxNLocator

    class PlainLog(LogFormatter):
        """Labels the ticks that Matplotlib would, as plain numbers."""

        def __call__(self, x: float, pos: int | None = None) -> str:
            return super().__call__(x, pos) and f"{x:g}"

    ax.set(xlabel="episode", ylabel=quantity, yscale="log" if log else "linear")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if log:
        ax.yaxis.set_major_formatter(PlainLog())
        ax.yaxis.set_minor_formatter(PlainLog(minor_thresholds=(2, 0.5)))
