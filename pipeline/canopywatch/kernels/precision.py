"""Rounding to fewer bits, so that a stored state compresses."""

from typing import Any

from llvmlite import ir
from numba import types

from canopywatch.kernels.lanes import LANES, WIDTH, broadcast, intrinsic

_INTS = ir.VectorType(ir.IntType(32), WIDTH)


@intrinsic
def shortened(_: Any, value: Any, dropped: Any) -> tuple:
    """Round `value` so that its last `dropped` bits are 0. With none, no bit changes."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        unit = builder.shl(_INTS.element(1), values[1])
        half, kept = builder.lshr(unit, _INTS.element(1)), builder.neg(unit)
        bits = builder.add(builder.bitcast(values[0], _INTS), broadcast(builder, half))
        return builder.bitcast(builder.and_(bits, broadcast(builder, kept)), values[0].type)

    return LANES(value, types.int32), generate
