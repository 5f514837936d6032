"""All that stays the same from scene to scene in one block."""

from dataclasses import dataclass

import numpy as np

from canopywatch.core.grid import Window
from canopywatch.simulate.events import Events, draw_events
from canopywatch.simulate.noise import Noise
from canopywatch.simulate.scenario import Scenario
from canopywatch.simulate.stands import Cover, StandCover, lay_out_stands

MARGIN = 4
"""Pixels around a block that a sensor's blur and shift can reach."""

_WHOLE_PIXELS = 6
_CONIFER_SHARE = {Cover.BROADLEAF: 0.0, Cover.MIXED: 0.5, Cover.CONIFER: 0.97}


@dataclass(frozen=True)
class Landscape:
    """Arrays cover `window` and its margin. `window` is `block`, grown to whole coarse pixels."""

    block: Window
    window: Window
    stands: StandCover
    events: Events
    admixture: np.ndarray
    """The share of a stand's second component: conifers in forest, bare patches in fields."""
    tone: np.ndarray
    """Brightness of crowns and the shadows between them, around 1."""
    height: np.ndarray
    normal: np.ndarray
    """East, north and up of the ground's unit normal."""

    def in_block(self, values: np.ndarray) -> np.ndarray:
        """Return one of the landscape's arrays without its margin."""
        return values[self.block.within(self.window.pad(MARGIN))]


def build_landscape(scenario: Scenario, block: Window) -> Landscape:
    noise = Noise(scenario.seed) / "landscape"
    window = block.snap(_WHOLE_PIXELS)
    padded = window.pad(MARGIN)
    stands = lay_out_stands(scenario, padded)
    wooded = stands.wooded[stands.index]

    typical = np.select(
        [stands.cover == c for c in _CONIFER_SHARE], [*_CONIFER_SHARE.values()], 0.1
    )
    spread = np.where(stands.cover == Cover.MIXED, 0.25, 0.09)
    groups = (noise / "groups").fractal(padded, (4, 1.5))
    admixture = np.clip(typical[stands.index] + spread[stands.index] * groups, 0, 1)

    crowns = 0.045 * (noise / "crowns").white(padded) + 0.04 * (noise / "gaps").smooth(padded, 2)
    tone = 1 + 0.07 * (noise / "age").normal(stands.ids)[stands.index]
    tone += np.where(wooded, crowns, 0.3 * crowns)

    height = 600 + scenario.relief_m * (noise / "terrain").fractal(padded.pad(1), (90, 35, 14))
    southward, eastward = (slope[1:-1, 1:-1] for slope in np.gradient(height, 10))
    normal = np.array([-eastward, southward, np.ones_like(eastward)])
    return Landscape(
        block=block,
        window=window,
        stands=stands,
        events=draw_events(scenario, padded, stands),
        admixture=admixture.astype(np.float32),
        tone=tone,
        height=height[1:-1, 1:-1],
        normal=normal / np.sqrt((normal**2).sum(axis=0)),
    )
