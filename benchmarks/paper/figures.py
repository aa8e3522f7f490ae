"""One plot for each experiment. Each function has the name of its experiment."""

from collections.abc import Callable

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.figure import Figure

from torch_csep import theory

from .experiments import RECOVERED
from .store import Row

ALPHA, RHO = r"measurement rate $\alpha$", r"density $\rho$"


def _panels(rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    figure, axes = plt.subplots(
        rows, columns, figsize=(8, 3.4 * rows), layout="constrained", squeeze=False
    )
    return figure, list(axes.flat)


def _by(rows: list[Row], key: str) -> dict[object, list[Row]]:
    return {
        value: [row for row in rows if row[key] == value]
        for value in dict.fromkeys(row[key] for row in rows)
    }


def _curve(
    axis: Axes,
    rows: list[Row],
    x: str,
    y: Callable[[Row], float],
    style: str = ".-",
    **options: object,
) -> None:
    axis.plot([row[x] for row in rows], [y(row) for row in rows], style, **options)


def _mean(column: str) -> Callable[[Row], float]:
    return lambda row: np.mean(row[column])


def _recovered(row: Row) -> float:
    return np.mean(np.array(row["mse"]) < RECOVERED)


def _thresholds(axis: Axes) -> None:
    rho = np.linspace(0, 1, 41)
    axis.plot(rho, [theory.l1_threshold(x) for x in rho], "k--", label="L1")
    axis.plot(rho, [theory.ep_threshold(x) for x in rho], "r-", label="state evolution")
    axis.plot(rho, rho, "k:", label="L0")
    axis.set(xlabel=RHO, ylabel=ALPHA, xlim=(0, 1), ylim=(0, 1))


def phase_diagrams(rows: list[Row]) -> Figure:
    figure, axes = _panels(2, 2)
    shades = LinearSegmentedColormap.from_list("", ["white", "#6baed6", "#2171b5"])
    for axis, (n, cells) in zip(axes, _by(rows, "n").items(), strict=True):
        grid = sorted(_by(cells, "rho"))
        r = np.reshape([cell["r"][0] for cell in cells], (len(grid), -1)).T
        mesh = axis.pcolormesh(
            grid, grid, (1 - r).clip(1e-4, 1), norm=LogNorm(1e-4, 1), cmap=shades
        )
        lost = [cell for cell in cells if not cell["converged"][0]]
        _curve(
            axis, lost, "rho", lambda cell: cell["alpha"], "kx", markersize=4, label="unconverged"
        )
        _thresholds(axis)
        axis.set_title(f"N = {n}")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.colorbar(mesh, ax=axes, label="1 - Pearson r (white: recovered)")
    return figure


def transition(rows: list[Row]) -> Figure:
    figure, (line, gap) = _panels(1, 2)
    _thresholds(line)
    for (method, points), style in zip(_by(rows, "method").items(), "o+", strict=True):
        _curve(line, points, "rho", lambda row: row["alpha"], style, label=f"{method} EP")
        _curve(
            gap, points, "rho", lambda row: row["alpha"] - theory.ep_threshold(row["rho"]), style
        )
    gap.axhspan(-0.02, 0.02, color="0.9", zorder=0, label="within 0.02")
    gap.legend()
    gap.set(xlabel=RHO, ylabel="bisection less state evolution", ylim=(-0.06, 0.06))
    line.legend(title=f"N = {rows[0]['n']}")
    return figure


def pearson(rows: list[Row]) -> Figure:
    figure, (axis,) = _panels(1, 1)
    for n, points in _by(rows, "n").items():
        r = np.array([row["r"] for row in points])
        axis.errorbar(
            [row["rho"] for row in points], r.mean(1), r.std(1), capsize=3, label=f"N = {n}"
        )
    axis.set(xlabel=RHO, ylabel="Pearson r, mean and deviation", title=r"tied EP, $\alpha$ = 0.5")
    axis.legend()
    return figure


def spread(rows: list[Row]) -> Figure:
    figure, (deviation, converged) = _panels(1, 2)
    for alpha, points in _by(rows, "alpha").items():
        _curve(
            deviation,
            points,
            "n",
            lambda row: np.std(row["r"], ddof=1),
            label=rf"$\alpha$ = {alpha}",
        )
        _curve(converged, points, "n", _mean("converged"))
    deviation.set(xlabel="N", ylabel="standard deviation of r", xscale="log")
    converged.set(xlabel="N", ylabel="share converged", xscale="log", ylim=(-0.05, 1.05))
    deviation.legend(title=r"full EP, $\rho$ = 0.4")
    return figure


def mse_split(rows: list[Row]) -> Figure:
    figure, axes = _panels(1, 2)
    for axis, part in zip(axes, ("support", "tail"), strict=True):
        for index, (rho, points) in enumerate(_by(rows, "rho").items()):
            _curve(
                axis,
                points,
                "alpha",
                _mean("mse"),
                "-",
                color=f"C{index}",
                label=rf"$\rho$ = {rho}",
            )
            _curve(axis, points, "alpha", _mean(part), ".--", color=f"C{index}")
        axis.set(xlabel=ALPHA, ylabel="MSE", title=f"total (solid) and {part} (dashed)")
    axes[1].legend()
    return figure


def correlated(rows: list[Row]) -> Figure:
    figure, axes = _panels(2, 2)
    colours = {rank: f"C{index}" for index, rank in enumerate(_by(rows, "rank"))}
    for column, (rho, group) in enumerate(_by(rows, "rho").items()):
        for method, runs in _by(group, "method").items():
            for rank, points in _by(runs, "rank").items():
                name, style = ("EP", ".-") if method == "full" else (method, "x:")
                look = {
                    "color": colours[rank],
                    "label": f"{name}, {f'k = {rank}' if rank else 'i.i.d.'}",
                }
                if method == "full":
                    _curve(axes[column], points, "alpha", _mean("mse"), style, **look)
                _curve(axes[2 + column], points, "alpha", _recovered, style, **look)
        axes[column].set(xlabel=ALPHA, ylabel="MSE", title=rf"$\rho$ = {rho}")
        axes[2 + column].set(xlabel=ALPHA, ylabel="share recovered")
    figure.legend(*axes[2].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def algorithms(rows: list[Row]) -> Figure:
    """A row for each method, since their curves would lie on top of each other."""
    figure, (share, seconds) = plt.subplots(
        1, 2, figsize=(8, 4), layout="constrained", sharey=True, width_ratios=(3, 1)
    )
    methods = _by(rows, "method")
    names = [f"EP, {name}" if name in ("full", "auto") else name for name in methods]
    recovered = np.array([[_recovered(row) for row in points] for points in methods.values()])
    share.imshow(recovered, vmin=0, vmax=1, cmap="Blues", aspect="auto")
    for (row, column), value in np.ndenumerate(recovered):
        colour = "white" if value > 0.5 else "black"
        share.text(column, row, f"{100 * value:.0f}", ha="center", va="center", color=colour)
    share.set_xticks(range(recovered.shape[1]), [f"{x:.2f}" for x in _by(rows, "alpha")])
    share.set_yticks(range(len(names)), names)
    share.set(xlabel=ALPHA, title="percent recovered")
    times = [1e3 * np.mean([row["seconds"] for row in points]) for points in methods.values()]
    seconds.bar_label(seconds.barh(range(len(names)), times), fmt="%.1f", padding=2)
    seconds.set(title="mean time", xlabel="ms for each problem", xlim=(0, 1.4 * max(times)))
    return figure
