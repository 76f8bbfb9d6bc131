"""The plots of docs/benchmarks.md."""

from pathlib import Path
from statistics import median

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.counters import ALGORITHMS
from benchmarks.timing import Figures

_OURS, _OTHERS = "#0b6e99", "#b0b7bd"
_SWEEPS = {
    "selectivity": "share of events in the episode",
    "window (hours)": "window, hours",
    "occurrences": "occurrences in 500,000 events",
    "events": "events in the stream",
    "steps": "steps",
}


def draw(figures: Figures, folder: Path) -> None:
    """Draw each plot for which there are figures."""
    measured = {
        f"{title}, {size}": runs
        for name, title in (("replay", "Replay"), ("backlog", "Kafka backlog"))
        for size, runs in figures.get(name, {}).items()
    }
    if measured:
        figure = Figure((9, len(measured)), layout="constrained")
        for index, (title, runs) in enumerate(measured.items(), 1):
            _bars(figure.add_subplot(len(measured) // 2, 2, index), title, runs)
        figure.savefig(folder / "peers.png", dpi=110)
    if "counters" in figures:
        figure = Figure((12, 2.8), layout="constrained")
        row = figure.subplots(1, len(_SWEEPS), sharey=True)
        for axes, (name, label) in zip(row, _SWEEPS.items(), strict=True):
            _lines(axes, label, figures["counters"][name])
        row[0].set(ylabel="µs per event", ylim=(0, None))
        row[0].legend(frameon=False)
        figure.savefig(folder / "counters.png", dpi=110)


def _bars(axes: Axes, title: str, contenders: Figures) -> None:
    seconds = [median(runs["seconds"]) for runs in contenders.values()]
    colours = [_OURS if name == "oncewatch" else _OTHERS for name in contenders]
    labels = [
        f"{'over ' if runs['hit_limit'] else ''}{value:.0f} s"
        for runs, value in zip(contenders.values(), seconds, strict=True)
    ]
    axes.bar_label(axes.barh(list(contenders), seconds, color=colours), labels, padding=3)
    axes.set(title=title, xticks=[], xlim=(0, 1.45 * max(seconds)))
    axes.invert_yaxis()
    axes.spines[["top", "right", "bottom"]].set_visible(False)


def _lines(axes: Axes, label: str, sweep: Figures) -> None:
    for name in ALGORITHMS:
        axes.plot(sweep["x"], sweep[name], marker="o", markersize=4, label=name)
    axes.axhline(1, color=_OTHERS, linestyle="--", linewidth=1)
    axes.set(xlabel=label, xscale="log" if sweep["x"][-1] > 50 * sweep["x"][0] else "linear")
    axes.spines[["top", "right"]].set_visible(False)
