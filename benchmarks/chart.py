"""The README's chart, of what `benchmarks/filters.py` measures."""

from collections.abc import Mapping

from matplotlib.figure import Figure

Costs = Mapping[tuple[int, bool], Mapping[str, float]]
"""For a number of particles and whether resampling is adaptive, each library's nanoseconds."""


def draw_lead(costs: Costs, path: str) -> None:
    figure = Figure(figsize=(8, 3.3), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, adaptive in zip(panels, (False, True), strict=True):
        cells = {size: cell for (size, kind), cell in costs.items() if kind == adaptive}
        sizes, names = list(cells), list(next(iter(cells.values())))
        for name, marker in zip(names, "os^Dv", strict=True):
            style = {"linewidth": 2.5, "color": "black"} if name == "motes" else {"linewidth": 1}
            axes.loglog(sizes, [cells[n][name] for n in sizes], marker=marker, label=name, **style)
        for size, cell in cells.items():
            ours, peer = cell["motes"], min(cell[name] for name in names if name != "motes")
            axes.annotate("", (size, ours), (size, peer), arrowprops={"arrowstyle": "->"})
            axes.text(size * 1.1, (ours * peer) ** 0.5, f"{peer / ours:.0f} times", va="center")
        axes.set_title("Resampling adaptively" if adaptive else "Resampling at every time step")
        axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
        axes.set(xlabel="particles", xlim=(sizes[0] / 1.5, sizes[-1] * 5))
        axes.yaxis.set_major_formatter("{x:,g}")
        axes.spines[["top", "right"]].set_visible(False)
        axes.minorticks_off()
    panels[0].set_ylabel("ns per particle per time step")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)
