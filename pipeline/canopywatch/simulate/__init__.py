"""A simulated landscape with known changes, as a catalogue of files or as a cube in memory."""

from canopywatch.simulate.catalogue import Simulation, simulate
from canopywatch.simulate.cube import simulate_cube
from canopywatch.simulate.events import Event
from canopywatch.simulate.scenario import Scenario
from canopywatch.simulate.scoring import Score, score
from canopywatch.simulate.stands import Cover
from canopywatch.simulate.tile import SimulatedTile, simulate_tile

__all__ = [
    "Cover",
    "Event",
    "Scenario",
    "Score",
    "SimulatedTile",
    "Simulation",
    "score",
    "simulate",
    "simulate_cube",
    "simulate_tile",
]
