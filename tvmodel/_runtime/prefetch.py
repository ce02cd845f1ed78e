"""The processor's prefetch instruction, which numba does not offer."""

from __future__ import annotations

from typing import Any


def prefetch(array: Any, index: Any) -> None:
    """In a kernel, ask for an item that will be read soon. An index past the end does no harm."""


def register() -> None:
    """Teach numba to compile `prefetch`."""
    from llvmlite import ir
    from numba import extending, types

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        array = context.make_array(signature.args[0])(context, builder, values[0])
        index = context.cast(builder, values[1], signature.args[1], types.intp)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        address = builder.bitcast(builder.gep(array.data, [index]), pointer)
        to_read, to_keep, is_data = word(0), word(3), word(1)
        builder.call(hint, [address, to_read, to_keep, is_data])

    extending.type_callable(prefetch)(lambda _: lambda array, index: types.void)
    extending.lower_builtin(prefetch, types.Array, types.Integer)(emit)
