"""The processor's prefetch instruction, added to numba by its low-level extension API."""

from __future__ import annotations

from typing import Any


def prefetch(array: Any, index: Any) -> None:
    """In a kernel, ask for an item that will be read soon. An index past the end does no harm."""


def register() -> None:
    """Teach numba to compile `prefetch`."""
    from llvmlite import ir
    from numba import extending, types
    from numba.core import cgutils

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        array = cgutils.create_struct_proxy(signature.args[0])(context, builder, value=values[0])
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        address = builder.bitcast(builder.gep(array.data, [values[1]]), pointer)
        to_read, to_keep, is_data = word(0), word(3), word(1)
        builder.call(hint, [address, to_read, to_keep, is_data])

    extending.type_callable(prefetch)(lambda _: lambda array, index: types.void(array, types.intp))
    extending.lower_builtin(prefetch, types.Array, types.intp)(emit)
