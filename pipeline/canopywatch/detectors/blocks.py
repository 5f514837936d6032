"""A method's layers as the maps show them."""

import numpy as np

from canopywatch.detectors.method import Method, State
from canopywatch.layers import STATUS, Status


def masked_layers(method: Method, state: State | None, cover: np.ndarray) -> dict[str, np.ndarray]:
    """The layers of a block, blank where `cover` is NOT_FOREST or NO_DATA instead of STABLE."""
    found = method.read_layers(state) if state else {}
    status = found.get(STATUS.name, np.uint8(Status.NO_DATA))
    status = np.where(cover == Status.STABLE, status, cover).astype(np.uint8)
    blank, confirmed = status >= Status.NOT_FOREST, status == Status.CONFIRMED
    layers = {STATUS.name: status}
    for layer in method.layers:
        if layer.name != STATUS.name:
            nodata = np.array(layer.nodata, layer.dtype)
            shape = (len(layer.bands), *cover.shape) if layer.bands else cover.shape
            values = found.get(layer.name, np.broadcast_to(nodata, shape))
            shown = confirmed if layer.confirmed_only else ~blank
            layers[layer.name] = np.where(shown, values, nodata).astype(layer.dtype, copy=False)
    return layers
