"""Eight single-precision numbers as one value, for use inside compiled functions.

Numba's own vectorisation pays off only in long loops, and a scan's loops are short. LLVM maps these
vectors to whatever registers the processor has. Indices count along the flattened array, which must
be contiguous, and they are not checked.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 8
_FLOATS, _WORDS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.IntType(64), LANES)
_intrinsic: Any = intrinsic


class _Lanes(types.Type):
    """The type of such a vector."""


_lanes = _Lanes("Lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def _address(context: Any, builder: Any, kind: Any, place: Any, vector: Any) -> Any:
    array, index = place
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _repeated(builder: Any, value: Any) -> Any:
    vector = ir.VectorType(value.type, LANES)(None)
    first = builder.insert_element(vector, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _holds(array: Any, dtype: Any) -> bool:
    return array.layout == "C" and array.dtype == dtype


@_intrinsic
def repeat(_: Any, value: Any) -> Any:
    """Return a number in every lane."""
    return _lanes(types.float32), lambda _, builder, __, values: _repeated(builder, values[0])


@_intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Return the numbers from an index on."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, values, _FLOATS), align=4)

    return (_lanes(array, types.intp), build) if _holds(array, types.float32) else None


@_intrinsic
def spread(_: Any, array: Any, index: Any) -> Any:
    """Return the number at an index in every lane."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address = _address(context, builder, array, values, _FLOATS.element)
        return _repeated(builder, builder.load(address))

    return (_lanes(array, types.intp), build) if _holds(array, types.float32) else None


@_intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write the numbers from an index on."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, array, values[:2], _FLOATS), align=4)

    return (types.void(array, types.intp, _lanes), build) if _holds(array, types.float32) else None


@_intrinsic
def add_product(_: Any, total: Any, left: Any, right: Any) -> Any:
    """Return total + left × right."""

    def build(_: Any, builder: Any, __: Any, values: Any) -> Any:
        product = builder.fmul(values[1], values[2], flags=("contract",))
        return builder.fadd(values[0], product, flags=("contract",))

    return _lanes(_lanes, _lanes, _lanes), build


@_intrinsic
def common_ones(_: Any, word: Any, array: Any, index: Any) -> Any:
    """Return how many set bits a word shares with each of the words from an index on."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        words = builder.load(_address(context, builder, array, values[1:], _WORDS), align=8)
        count = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_WORDS, [_WORDS]), f"llvm.ctpop.v{LANES}i64"
        )
        ones = builder.call(count, [builder.and_(words, _repeated(builder, values[0]))])
        return builder.sitofp(builder.trunc(ones, ir.VectorType(ir.IntType(32), LANES)), _FLOATS)

    signature = _lanes(types.uint64, array, types.intp)
    return (signature, build) if _holds(array, types.uint64) else None
