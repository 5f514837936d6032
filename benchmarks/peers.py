"""What a whole run is compared with: decoding its files, and the plain recipe."""

import time
from collections.abc import Iterable

import numpy as np
import rasterio
import stackstac

from benchmarks.catalogue import PAPER_BANDS, SCENARIO
from benchmarks.kernel import monitor_with_nrt
from benchmarks.meter import Cost

READ_CROP, NRT_CROP = 1024, 256
_CLEAR_CLASSES = [4, 5]


def decoding(items: list[dict], bands: Iterable[str]) -> Cost:
    """For rasterio to open each file and read it once."""
    start, began = time.process_time(), time.perf_counter()
    with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR", GDAL_NUM_THREADS="1"):
        for item in items:
            for band in (*bands, "SCL"):
                with rasterio.open(item["assets"][band]["href"]) as file:
                    file.read(1)
    return Cost(time.process_time() - start, time.perf_counter() - began)


def recipe_cpu_s(items: list[dict], forest: np.ndarray) -> tuple[float, float]:
    """To read one stackstac stack at 10 m, and to run nrt with RIRLS on each band in the forest.

    Both are scaled up from a crop. Reading takes whole tiles of the files, so that none is decoded
    in vain. nrt has the paper's one harmonic, and writes no map.
    """
    _, _, west, _, _, north = items[0]["assets"]["B04"]["proj:transform"][:6]
    start = time.process_time()
    stack = stackstac.stack(
        items,
        assets=[*PAPER_BANDS, "SCL"],
        resolution=10,
        bounds=(west, north - 10 * READ_CROP, west + 10 * READ_CROP, north),
        dtype="float32",
        fill_value=np.float32("nan"),
        rescale=False,
        properties=False,
    )
    clear = stack.sel(band="SCL", drop=True).isin(_CLEAR_CLASSES)
    cube = (stack.sel(band=list(PAPER_BANDS)).where(clear) / 10_000).compute(scheduler="sync")
    reading = (time.process_time() - start) * forest.size / READ_CROP**2

    monitor_start, mask = np.datetime64(SCENARIO.monitor_start), forest[:NRT_CROP, :NRT_CROP]
    monitor_with_nrt(cube[:, 0, :32, :32], monitor_start, "RIRLS", 1)  # compiles
    start = time.process_time()
    for band in PAPER_BANDS:
        crop = cube.sel(band=band)[:, :NRT_CROP, :NRT_CROP]
        monitor_with_nrt(crop, monitor_start, "RIRLS", 1, mask.astype(np.uint8))
    return reading, (time.process_time() - start) * forest.sum() / mask.sum()
