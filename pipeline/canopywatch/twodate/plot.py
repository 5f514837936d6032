"""The plot from which to judge Autochange's threshold."""

import io

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

CAPTION = (
    "The share of the area above each magnitude. A good threshold lies on the first flat stretch, "
    "between the steep fall of stable ground and the changes."
)


def threshold_plot(histogram: np.ndarray, candidates: np.ndarray, threshold: float) -> bytes:
    """The cumulative histogram as a PNG: from above, so that a log scale shows its tail."""
    above = 100 * np.cumsum(histogram[::-1])[::-1]
    above, candidates = above[above > 0], candidates[np.isfinite(candidates)]
    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.step(np.arange(len(above)), above, where="pre", color="#2b4a3a")
    heights = np.interp(np.ceil(candidates), np.arange(len(above)), above)
    listed = ", ".join(f"{candidate:g}" for candidate in candidates)
    axes.plot(candidates, heights, "o", color="#e08a1e", label=f"Candidates: {listed}")
    axes.axvline(threshold, color="#a8202a", linestyle="--", label=f"Threshold: {threshold:g}")
    axes.set(xlabel="Magnitude", ylabel="Area above it", yscale="log", xlim=0)
    axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{share:g}%"))
    axes.yaxis.set_minor_formatter("")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="upper right")
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=120)
    return content.getvalue()
