"""Print false alerts, hits and delay on real sites and the simulator, for us and our peers."""

import argparse
import logging
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import dask
import numpy as np
from scipy.ndimage import maximum_filter

import canopywatch as cw
from benchmarks import sites
from benchmarks.rivals import SET_UPS, alerts_in, layers_of, ours
from benchmarks.sites import SEEDS, RealSite, SimulatedSite
from canopywatch.core.layers import ChangeKind, Confidence
from canopywatch.simulate import Event

THRESHOLDS = {
    "Default": (3.5, 4, 4.4, 4.8, 5.5, 6.5, 8),
    '`rule = "joint"`': (4, 4.7, 5.5, 6.5, 8, 11),
    "`puhm2020`": (4, 5, 6, 8, 11),
}
OUR_DETECTORS = tuple(THRESHOLDS)


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


REAL_SITES: dict[str, Callable[[], RealSite]] = {
    "Bolivia": sites.bolivia,
    "Swiss lowland": partial(sites.switzerland, "lowland_broadleaf"),
    "Swiss highland": partial(sites.switzerland, "highland_evergreen"),
    "France": partial(sites.real_site, "france"),
    "France with blue": partial(sites.real_site, "france", blue=True),
    "Romania": partial(sites.real_site, "romania"),
    "Romania with blue": partial(sites.real_site, "romania", blue=True),
    **{name: partial(sites.one_index, name) for name in sites.ONE_INDEX_SETS},
}
BY_VIEW = "Found by view 1 / 2 / 3"


@cache
def real_site(name: str) -> RealSite:
    return REAL_SITES[name]()


def _by_view(found: sites.Figures) -> str:
    return " / ".join(f"{share:.0%}" for share in found.by_view)


def of_one_rule(**keys: object) -> None:
    """Print one of our detectors on every real site. It needs none of the peers."""
    columns = ("Stable alerted", "Changed found", "F1", "Provisional at the end", "Median day")
    header(str(keys.get("rule", "Default")), *columns, BY_VIEW)
    for name in REAL_SITES:
        site = real_site(name)
        layers = layers_of(site, **keys)
        found = site.judge(alerts_in(layers, site))
        status = layers["status"].values
        provisional = np.mean(status[status < cw.Status.UNSEEN] == cw.Status.PROVISIONAL)
        day = "" if np.isnan(found.median_day) else np.datetime64(int(found.median_day), "D")
        shares = f"{found.flagged:.2%}", f"{found.found:.0%}" if site.changed.any() else ""
        row(name, *shares, f"{found.f1:.3f}", f"{provisional:.1%}", day, _by_view(found))


def _best(name: str, site: RealSite) -> sites.Figures | None:
    """Return the figures of a detector's set-up with the best F1, or None if it lacks bands."""
    if "B11" not in site.cube and name.startswith(("pyxccd", "`puhm")):
        return None
    return max((site.judge(one(site)) for one in SET_UPS[name]), key=lambda found: found.f1)


def on_bolivia() -> None:
    header("Bolivia", "Stable alerted", "Cleared found", "F1", "Views", BY_VIEW)
    for name in SET_UPS:
        if found := _best(name, real_site("Bolivia")):
            row(
                name,
                f"{found.flagged:.1%}",
                f"{found.found:.0%}",
                f"{found.f1:.2f}",
                f"{found.views:g}",
                _by_view(found),
            )


def on_other_sites() -> None:
    others = {name: real_site(name) for name in REAL_SITES if name != "Bolivia"}
    header("Stable alerted / changed found", *others)
    for name in SET_UPS:
        figures = (_best(name, site) for site in others.values())
        row(
            name, *(f"{f.flagged:.2%} / {f.found:.0%}, F1 {f.f1:.3f}" if f else "" for f in figures)
        )

    france = others["France"]
    autumn, last = layers_of(france, "2018-11-30"), layers_of(france)
    alerted = france.changed & np.isin(
        autumn["status"], (cw.Status.PROVISIONAL, cw.Status.CONFIRMED)
    )
    declining = np.mean(autumn["change_kind"].values[alerted] == ChangeKind.DECLINE)
    cleared = np.mean(last["change_kind"].values[alerted] == ChangeKind.CLEARING)
    print(
        f"\nFrance on 2018-11-30: {alerted.sum() / france.changed.sum():.0%} alerted; of these "
        f"{declining:.0%} are a decline then, and {cleared:.0%} a clearing in the end."
    )
    for name, (start, _) in sites.LONG_PIXELS.items():
        layers = cw.detect(sites.long_pixel(name), monitor_start=start).compute()
        print(f"{name}: {ChangeKind(layers['change_kind'].item()).name.lower()}")


def _chosen_storms() -> dict[str, list[RealSite]]:
    return {
        "Romania's fellings": [sites.storm(real_site("Romania"))],
        "Simulated, flattened": [sites.simulated_storm(seed, flattens=True) for seed in SEEDS[:4]],
        "Simulated, 50 to 90% thrown": [sites.simulated_storm(seed) for seed in SEEDS[:4]],
    }


def in_storms() -> None:
    header("A storm on 80% of the forest: confirmed", *OUR_DETECTORS)
    for name, storms in _chosen_storms().items():
        found = ([s.judge(SET_UPS[d][0](s)).found for s in storms] for d in OUR_DETECTORS)
        row(name, *(f"{np.mean(shares):.0%} (least {min(shares):.0%})" for shares in found))


def on_simulator() -> None:
    """One world at a time is in memory, and its scores and alerts are pooled."""
    scores, alerts = {name: [] for name in OUR_DETECTORS}, []
    for seed in SEEDS:
        world = sites.simulated_site(seed)
        for name, own in scores.items():
            own.append(world.judge(SET_UPS[name][0](world)))
        alerts += [
            _alerts_by_confidence(world, f"{year}-{month}-01")
            for year, month in ((2022, "09"), (2023, "06"), (2024, "12"))
        ]
    kinds = ("clear_cut", "windthrow", "dieback", "thinning")
    header("Simulator", "Patches real", "Stable alerted", *kinds, "Views to a clear-cut")
    for name, own in scores.items():
        real, patches = (sum(getattr(s, key) for s in own) for key in ("real_patches", "patches"))
        found = (
            sum(np.nan_to_num(s.recall[kind]) * s.pixels[kind] for s in own)
            / sum(s.pixels[kind] for s in own)
            for kind in kinds
        )
        views = np.nanmedian([s.delay_observations["clear_cut"] for s in own])
        flagged = np.mean([s.stable_flagged for s in own])
        row(
            name,
            f"{real} of {patches}",
            f"{flagged:.2%}",
            *(f"{f:.0%}" for f in found),
            f"{views:g}",
        )

    bolivia = real_site("Bolivia")
    points = [_points_by_confidence(bolivia, f"{year}-12-31") for year in range(2005, 2015)]
    header("Share of alerted pixels that are real", *(c.name.lower() for c in Confidence if c))
    for name, counts in (("Simulator", alerts), ("Bolivia", points)):
        real, total = np.sum(counts, axis=0)
        row(name, *(f"{r / t:.0%} of {t:,}" for r, t in zip(real, total, strict=True)))


def _count(confidence: np.ndarray, real: np.ndarray, false: np.ndarray) -> np.ndarray:
    """Return the real alerts, and all that can be judged, by confidence from low to highest."""
    return np.array([np.bincount(confidence[m], minlength=4)[1:4] for m in (real, real | false)])


def _alerts_by_confidence(world: SimulatedSite, until: str) -> np.ndarray:
    truth = world.truth
    changed = (truth["event_date"] <= np.datetime64(until)) & (truth["kind"] != Event.REGROWTH)
    stable = world.scored & ~maximum_filter(changed.values, 5)
    return _count(layers_of(world, until)["confidence"].values, changed.values, stable)


def _points_by_confidence(site: RealSite, until: str) -> np.ndarray:
    real = site.changed & (site.dates - sites.EARLY_BY <= np.datetime64(until))
    return _count(layers_of(site, until)["confidence"].values, real, ~real)


def trade_off(picture: Path) -> None:
    """Plot the change found against the false alerts as the threshold varies."""
    from matplotlib.figure import Figure

    figure, names = (
        Figure((10, 3.4), layout="constrained"),
        ("Bolivia", "Swiss highland", "Romania"),
    )
    for axes, title in zip(figure.subplots(1, 3), names, strict=True):
        site = real_site(title)
        for name, thresholds in THRESHOLDS.items():
            keys = SET_UPS[name][0].keywords
            keys = keys | {"rule": cw.Detector(**keys).rule}
            curve = [site.judge(partial(ours, **keys, threshold=t)(site)) for t in thresholds]
            x, y = np.transpose([(100 * f.flagged, 100 * f.found) for f in curve])
            (line,) = axes.plot(x, y, ".-", label=name.strip("`"))
            own = thresholds.index(cw.Detector(**keys).threshold)
            axes.plot(x[own], y[own], "o", markersize=10, fillstyle="none", color=line.get_color())
        axes.set_xscale("symlog", linthresh=0.1, linscale=0.4)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(
            title=title,
            xlabel="Stable forest alerted (%)",
            ylabel="Change found (%)",
            xlim=(-0.02, 60),
        )
    axes.legend()
    figure.savefig(picture, dpi=90)


PARTS: dict[str, Callable[[], None]] = {
    "default": of_one_rule,
    "controlled": partial(of_one_rule, rule="controlled"),
    "bolivia": on_bolivia,
    "sites": on_other_sites,
    "storms": in_storms,
    "simulator": on_simulator,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; all by default")
    parser.add_argument("--curve", type=Path, metavar="PNG", help="sweep the threshold, and plot")
    arguments = parser.parse_args()
    logging.getLogger("canopywatch").setLevel(logging.ERROR)
    with dask.config.set(scheduler="synchronous"), warnings.catch_warnings(action="ignore"):
        for part in arguments.parts or PARTS:
            PARTS[part]()
        if arguments.curve:
            trade_off(arguments.curve)


if __name__ == "__main__":
    main()
