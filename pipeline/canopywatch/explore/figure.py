"""The figure of one pixel, after Puhm et al. (2020)."""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure, FigureBase
from matplotlib.patches import Rectangle

from canopywatch.core.signals import COMMON_NAMES, RADAR_BANDS
from canopywatch.detectors import pooling
from canopywatch.explore.imagery import CHIP_REACH, Chip
from canopywatch.explore.tracing import SCORES
from canopywatch.explore.verdict import Verdict
from canopywatch.kernels.pooling import THRESHOLD
from canopywatch.pages.quicklooks import Stretch
from canopywatch.products.styles import STATUS_CLASSES

INK, GREY, BLUE, ORANGE, RED = "#1d2622", "#8a938e", "#2563a0", "#e8770e", "#a8202a"
GREEN, PURPLE = "#3f9b6b", "#7b4fa3"
_HAZY = 0.5
_BAND_SIGMAS = NormalDist().inv_cdf(0.95)
_WIDTH, _PANEL, _CHIPS, _MARGINS = 9.5, 1.15, 2.5, 1.2  # inches
_SCORE_LABELS = {"cusum": "CUSUM", "counter": "Mean count", "probability": "Probability"}
_VERDICTS = ("stable", "provisional", "confirmed")


def draw_figure(result: Verdict) -> Figure:
    """Draw the image chips, if there are any, above the pixel's series."""
    heights = [_CHIPS] * bool(result.chips) + [_PANEL * (len(result.signals) + 1) + _MARGINS]
    figure = Figure(figsize=(_WIDTH, sum(heights) + 0.3))
    title = f"{result.place}: {STATUS_CLASSES[result.status][0].lower()}"
    figure.suptitle(title, x=0.01, ha="left", size=11, weight="bold", color=INK)
    figure.set_layout_engine("constrained", h_pad=0.06)
    parts = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    if result.chips:
        draw_chips(parts[0], result.chips)
    draw_series(parts[-1], result, result.signals)
    return figure


def draw_series(figure: FigureBase, result: Verdict, signals: Sequence[str]) -> None:
    """Draw a panel for each of `signals`, the evidence below them, and a legend."""
    panels = figure.subplots(len(signals) + 1, sharex=True)
    for axes, signal in zip(panels, signals, strict=False):
        _draw_signal(axes, result, signal)
    _draw_evidence(panels[-1], result)
    for axes in panels:
        _mark_dates(axes, result)
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_color(GREY)
        axes.tick_params(labelsize=8.5, color=GREY)
        axes.yaxis.label.set_size(9)
    locator = AutoDateLocator(minticks=4, maxticks=12)
    panels[-1].xaxis.set_major_locator(locator)
    panels[-1].xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=False))
    if len(days := result.trace.static_fit.index) > 1:
        margin = (days[-1] - days[0]) / 80
        panels[-1].set_xlim(days[0] - margin, days[-1] + margin)
    figure.align_ylabels(panels)
    entries = {
        label: handle
        for axes in panels
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    options = {"ncols": 5, "frameon": False, "fontsize": 8.5, "columnspacing": 1.4}
    figure.legend(entries.values(), entries, loc="outside lower center", **options)


def _draw_signal(axes: Axes, result: Verdict, signal: str) -> None:
    rows = result.table[result.table["signal"] == signal]
    tested = rows["departure"].notna()
    anomalous = rows["anomaly"].fillna(False).astype(bool) if "anomaly" in rows else tested & False
    for chosen, label, colour, marker in (
        (~tested, "History or learning", GREY, "o"),
        (tested & ~anomalous, "Accepted" if "anomaly" in rows else "Tested", BLUE, "o"),
        (anomalous, "Anomalous", ORANGE, "D"),
    ):
        if chosen.any():
            dates, values = rows["date"][chosen], rows["observation"][chosen]
            size = 3.4 if len(rows) < 250 else 2.2
            axes.plot(dates, values, marker, ms=size, mew=0, color=colour, label=label, zorder=3)
    if "control" in rows and (excused := rows["control"].fillna(0) != 0).any():
        dates, ends = rows["date"][excused], rows["forecast"][excused]
        style = {"color": GREEN, "lw": 1.6, "label": "Shared with like forest", "zorder": 2}
        axes.vlines(dates, ends, ends + rows["control"][excused], **style)  # type: ignore[arg-type]
    if signal in result.trace.static_fit:
        fit = result.trace.static_fit[signal]
        axes.plot(fit.index, fit, color=GREY, lw=0.9, ls=(0, (4, 2)), label="Static IRLS fit")
    if rows["forecast"].notna().any():
        _draw_forecast(axes, rows, result.trace.static_fit.get(signal))
    if rows.empty:
        axes.text(0.5, 0.5, "No clear view", ha="center", color=GREY, transform=axes.transAxes)
    unit = "dB" if signal in RADAR_BANDS else COMMON_NAMES.get(signal)
    if result.detector.normalise != "none" and result.detector.method != "extremes":
        unit = "normalised"
    axes.set_ylabel(f"{signal}\n{unit}" if unit else signal, parse_math=False)


def _draw_forecast(axes: Axes, rows: pd.DataFrame, fit: pd.Series | None) -> None:
    """Draw the forecast, which is exact at observations and follows the fit between them."""
    rows = rows.drop_duplicates("date").set_index("date")
    days = pd.date_range(rows.index[0], rows.index[-1])
    seasons = pd.Series(0.0, days) if fit is None else fit.reindex(days)

    def between(values: pd.Series) -> np.ndarray:
        # A NaN at either end leaves the stretch empty.
        return np.interp(days.astype("int64"), rows.index.astype("int64"), values)

    line = seasons + between(rows["forecast"] - seasons[rows.index])
    axes.plot(days, line, color=BLUE, lw=1.2, label="Forecast")
    if "variance" in rows:
        half = _BAND_SIGMAS * np.sqrt(between(rows["variance"]))
        style = {"color": BLUE, "alpha": 0.16, "lw": 0}
        axes.fill_between(days, line - half, line + half, label="90% band", **style)  # type: ignore[arg-type]


def _draw_evidence(axes: Axes, result: Verdict) -> None:
    table, detector = result.table, result.detector
    rows = table[table["status"] != "history"].drop_duplicates("date", keep="last")
    name = next((name for name in SCORES if name in table), None)
    if name is None:
        levels = rows["status"].map({verdict: n for n, verdict in enumerate(_VERDICTS)})
        axes.plot(rows["date"], levels.astype(float), ".-", drawstyle="steps-post", color=INK, lw=1)
        axes.set_yticks(range(len(_VERDICTS)), map(str.capitalize, _VERDICTS))
        axes.set_ylim(-0.3, 2.3)
        return
    is_screen = name == "probability" and detector.screen
    threshold = detector.screen_probability if is_screen else detector.threshold
    axes.plot(rows["date"], rows[name], ".-", ms=4, color=INK, lw=1)
    if "haze_weight" in rows and (hazy := rows[rows["haze_weight"] < _HAZY]).size:
        label = f"Hazy: weight under {_HAZY:g}"
        axes.plot(hazy["date"], hazy[name], "o", ms=7, mfc="none", color=PURPLE, label=label)
    axes.axhline(threshold, color=RED, lw=0.9, ls=":", label=f"Threshold {threshold:g}")
    axes.set_ylabel(_SCORE_LABELS[name])
    top = np.nanmax([threshold, *rows[name]])
    if result.trace.is_pooled:
        pooled = rows[pooling.SCORE]
        axes.plot(rows["date"], pooled, color=BLUE, lw=1.2, label="Tile's score")
        label = f"Tile's threshold {THRESHOLD:g}"
        axes.axhline(THRESHOLD, color=BLUE, lw=0.9, ls=":", label=label)
        top = max(top, THRESHOLD, pooled.max())
    axes.set_ylim(-0.05 * top, 1.12 * top)


def _mark_dates(axes: Axes, result: Verdict) -> None:
    start = result.monitor_start
    axes.axvline(start, color=GREY, lw=0.8, label=f"Monitoring from {start}", zorder=1)  # type: ignore[arg-type]
    for label, day, style in (
        ("Onset", result.onset_date, "--"),
        ("Confirmed", result.change_date, "-"),
        ("Worsened", result.worsened_date, "-."),
        ("Recovered", result.recovered_date, ":"),
    ):
        if day:
            colour = BLUE if label == "Recovered" else RED
            axes.axvline(day, color=colour, lw=1, ls=style, label=f"{label} {day}", zorder=1)  # type: ignore[arg-type]


def draw_chips(figure: FigureBase, chips: Sequence[Chip]) -> None:
    """Draw the chips side by side in one colour stretch, with a box around the pixel."""
    images = np.stack([chip.image for chip in chips])
    *panels, aside = figure.subplots(1, len(chips) + 1)
    pictures = Stretch.for_chips(images, chips[0].bands).colours(images)
    for axes, chip, colours in zip(panels, chips, pictures, strict=True):
        axes.imshow(colours, interpolation="nearest")
        corner = (CHIP_REACH - 1.5,) * 2
        for colour, width in ((INK, 2.6), ("white", 1.2)):
            axes.add_patch(Rectangle(corner, 3, 3, fill=False, ec=colour, lw=width))
        axes.set_title(f"{chip.label}: {chip.day}", size=9.5)
        axes.set(xticks=[], yticks=[], facecolor="#dfe3e1")
        axes.spines[:].set_visible(False)
    side = images.shape[-1] * chips[0].resolution
    text = (
        f"{', '.join(chips[0].bands)} as red,\ngreen and blue.\n\n{side:g} m a side, with the\n"
        "pixel in the box.\n\nGrey: cloud or no data."
    )
    aside.text(0.05, 0.5, text, va="center", size=8.5, color="#55625b")
    aside.set_axis_off()
