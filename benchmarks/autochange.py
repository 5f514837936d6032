"""Autochange on two files, against decoding those files once.

    python -m benchmarks.autochange [SIZE ...]

The default sizes are a ninth of a Sentinel-2 tile and a whole one, which needs 3 GB of disk. The
images repeat a simulated pair of 1024 pixels: seven bands of uint16 in a deflated, tiled GeoTIFF.
`compare` computes every layer of `cw.compare`. `command` is what `canopywatch compare` does: it
also writes four COGs, the patches and the report. CPU time is that of the client, the scheduler
and two workers, after a small run has warmed them.
"""

import json
import resource
import sys
import tempfile
import time
from pathlib import Path

import dask
import rasterio

import canopywatch as cw
from canopywatch.cluster.connecting import connect
from canopywatch.core.grid import Window
from canopywatch.twodate.comparison_files import ComparisonFiles

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support.pairs import simulated_pair, stored

TILE, PATTERN = 10_980, 1024


def measure(size: int) -> dict:
    """Costs for a pair of `size` pixels a side, on a cluster of its own."""
    images = simulated_pair(PATTERN)[:2]
    with (
        tempfile.TemporaryDirectory(prefix="canopywatch-") as folder,
        connect(cw.Compute(workers=2)) as client,
    ):
        small, files = (
            [write(image, f"{folder}/{name}{n}.tif", side) for n, image in enumerate(images)]
            for name, side in (("small", 256), ("large", size))
        )
        client.run(warm_up, small, folder)
        warm_up(small, folder)

        def cpu() -> float:
            return time.process_time() + sum(client.run(time.process_time).values())

        decoding = decode(files)
        found = {
            "size": size,
            "file_mb": round(sum(Path(file).stat().st_size for file in files) / 1e6),
            "decode_cpu_s": round(decoding, 2),
        }
        for name, work in {
            "compare": lambda: cw.compare(*files).max().compute(),
            "command": lambda: ComparisonFiles(*files, f"{folder}/out").write(),
        }.items():
            start, began = cpu(), time.perf_counter()
            work()
            spent, wall = cpu() - start, time.perf_counter() - began
            found[name] = {
                "cpu_s": round(spent, 2),
                "times_decoding": round(spent / decoding, 2),
                "wall_s": round(wall, 1),
                "worker_peak_mb": max(client.run(peak_mb).values()),
            }
        return found


def write(image, path: str, size: int) -> str:
    values = stored(image)
    with rasterio.open(
        path,
        "w",
        driver="GTiff",
        height=size,
        width=size,
        count=len(values),
        dtype="uint16",
        nodata=0,
        crs=image.rio.crs,
        transform=image.rio.transform(),
        tiled=True,
        blockxsize=512,
        blockysize=512,
        interleave="band",
        compress="deflate",
        predictor=2,
        num_threads="all_cpus",
        bigtiff="if_safer",
    ) as file:
        file.descriptions = tuple(image)
        for block in Window(0, 0, size, size).split(PATTERN):
            window = rasterio.windows.Window(block.col, block.row, block.width, block.height)
            file.write(values[:, : block.height, : block.width], window=window)
    return path


def decode(files: list[str]) -> float:
    """CPU seconds to read every tile once."""
    start = time.process_time()
    for path in files:
        with rasterio.Env(GDAL_CACHEMAX=32), rasterio.open(path) as file:
            for _, window in file.block_windows():
                file.read(window=window)
    return time.process_time() - start


def warm_up(files: list[str], folder: str) -> None:
    with dask.config.set(scheduler="sync"):
        ComparisonFiles(*files, tempfile.mkdtemp(dir=folder)).write()


def peak_mb() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


if __name__ == "__main__":
    for side in map(int, sys.argv[1:] or (TILE // 3, TILE)):
        print(json.dumps(measure(side)), flush=True)
