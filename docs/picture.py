"""Draw docs/demo.png, the README's picture, from the demo.

python docs/picture.py [DIR]

The demo is run in DIR, or in a temporary folder, unless it is there already.
"""

import io
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure, FigureBase
from PIL import Image
from scipy.ndimage import distance_transform_edt

import canopywatch as cw
from canopywatch.cube.specification import CubeSpec
from canopywatch.demo import run_demo
from canopywatch.explore.figure import INK, draw_series
from canopywatch.explore.imagery import colour_bands
from canopywatch.explore.places import PointExplainer
from canopywatch.pages.quicklooks import Stretch
from canopywatch.products.styles import STATUS_CLASSES, month_colours, rgb

TARGET = Path(__file__).with_name("demo.png")
SIGNALS = ("B11", "NDMI")
_TITLE = {"loc": "left", "size": 11.5, "color": INK}


def draw(job: cw.Job) -> Figure:
    places, maps = PointExplainer.of(job), cw.open_output(job.output).compute()
    row, col = _clear_cut(maps)
    why = places.explain(float(maps.x[col]), float(maps.y[row]), maps.rio.crs)

    figure = Figure(figsize=(12, 9))
    figure.set_layout_engine("constrained", w_pad=0.08, h_pad=0.06, rect=(0.005, 0, 0.99, 0.985))
    top, bottom = figure.subfigures(2, height_ratios=(4.7, 4.3))
    panels = top.subplots(1, 3)
    _draw_summers(panels[:2], places)
    _draw_change(top, panels[2], job, maps)
    for axes in panels:
        for colour, width in ((INK, 3.6), ("white", 1.6)):
            axes.plot(col, row, "o", ms=13, mfc="none", mec=colour, mew=width)
        axes.set_axis_off()
    kilometre, edge = 1000 / places.setup.spec.grid.resolution, maps.sizes["y"] - 14
    panels[0].plot([12, 12 + kilometre], [edge, edge], color="white", lw=3)
    panels[0].text(12 + kilometre / 2, edge - 7, "1 km", color="white", ha="center", weight="bold")

    draw_series(bottom, why, SIGNALS)
    bottom.axes[0].set_xlim(left=np.datetime64(job.period.monitor_start) - 730)
    bottom.axes[0].set_title("Why the circled pixel alerted", **_TITLE)
    return figure


def _clear_cut(maps: xr.Dataset) -> tuple[int, int]:
    """Return the pixel deepest inside a strong change of summer."""
    strong = maps["magnitude"].sel(signal="B11") > 0.08
    depth = distance_transform_edt(np.pad(strong & maps["onset_date"].dt.month.isin([5, 6, 7]), 1))
    return divmod(int(depth[1:-1, 1:-1].argmax()), maps.sizes["x"])


def _draw_summers(panels: list[Axes], places: PointExplainer) -> None:
    spec, job, period = places.setup.spec, places.setup.job, places.setup.job.period
    years = (period.monitor_start.year - 1, period.last_day.year)
    images = np.stack([_summer_median(job, spec, one) for one in years])
    pictures = Stretch.fit(images, colour_bands(spec)).colours(images)
    for axes, one, colours in zip(panels, years, pictures, strict=True):
        axes.imshow(colours, interpolation="nearest")
        axes.set_title(f"Simulated Sentinel-2, summer {one}", **_TITLE)


def _summer_median(job: cw.Job, spec: CubeSpec, year: int) -> np.ndarray:
    """Return a summer's colours with the fields. The median hides haze that the mask missed."""
    area, bands = cw.Area(bbox=spec.grid.bounds, crs=spec.grid.epsg), list(colour_bands(spec))
    cube = cw.open_cube(
        area=area, source=job.sources[0], start=f"{year}-07", end=f"{year}-09", bands=bands
    )
    return cube[bands].to_dataarray().median("time").values


def _draw_change(figure: FigureBase, axes: Axes, job: cw.Job, maps: xr.Dataset) -> None:
    months, status = month_colours(cw.status(job).to_dict()["monthly_ha"]), maps["status"].values
    month = maps["change_date"].values.astype("datetime64[M]")
    change = np.zeros((*status.shape, 3))
    for name, colour in months.items():
        change[month == np.datetime64(name)] = rgb(colour)
    forest, other = (rgb(STATUS_CLASSES[s][1]) for s in (cw.Status.STABLE, cw.Status.NOT_FOREST))
    ground = np.where(status[..., None] < cw.Status.NOT_FOREST, forest, other)
    confirmed = status[..., None] == cw.Status.CONFIRMED
    axes.imshow(np.where(confirmed, change, ground).astype(np.uint8), interpolation="nearest")
    axes.set_title("Confirmed change, by month", **_TITLE)
    ramp = ScalarMappable(Normalize(-0.5, len(months) - 0.5), ListedColormap([*months.values()]))
    bar = figure.colorbar(ramp, cax=axes.inset_axes((0, -0.05, 1, 0.03)), orientation="horizontal")
    labels = pd.to_datetime([*months]).strftime("%b %Y")
    bar.set_ticks(range(1, len(months), 4), labels=labels[1::4], size=8.5)
    bar.ax.tick_params(length=0)
    bar.outline.set_visible(False)


def save(figure: Figure, target: Path) -> None:
    """Save the figure with a palette, which makes the file several times smaller."""
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=120)
    picture = Image.open(content).convert("RGB")
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, 1, dither=Image.Dither.NONE).save(
        target, optimize=True
    )


def main(folder: Path) -> None:
    if not (folder / "out" / "run.json").exists():
        run_demo(folder)
    save(draw(cw.Job.from_file(folder / "job.toml")), TARGET)
    print(f"{TARGET}: {TARGET.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if sys.argv[1:] else scratch))
