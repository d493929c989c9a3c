"""`fronts.c`, compiled on first use into the cache of the forms, and called with NumPy arrays."""

import ctypes
import functools
import hashlib
import importlib.util
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

import cffi
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cython_blas

from rislab.fem.assembly import forms
from rislab.fem.ranks import MpiRanks

_TYPES = {np.int32: "int", np.int64: "int64_t", np.float32: "float", np.float64: "double"}


class Kernel:
    def __init__(self, ranks: MpiRanks, entry: type[np.floating]) -> None:
        """The first rank compiles it, and another only if it has a cache of its own."""
        for has_turn in (ranks.rank == 0, True):
            with forms.writing_to_cache(ranks):
                if has_turn:
                    self._ffi, self._functions = _loaded(forms.cache_folder(), _TYPES[entry])

    def call(self, name: str, *arguments: Any) -> Any:
        return getattr(self._functions, name)(*map(self._passed, arguments))

    def fronts(self, **fields: int | NDArray[Any]) -> Any:
        """The caller must keep the arrays."""
        values = {name: self._passed(value) for name, value in fields.items()}
        return self._ffi.new("Fronts *", {**values, "gemm": self._ffi.cast("void *", _gemm())})

    def _passed(self, value: Any) -> Any:
        is_array = isinstance(value, np.ndarray)
        return self._ffi.from_buffer(f"{_TYPES[value.dtype.type]}[]", value) if is_array else value


@functools.cache
def _loaded(cache: Path, entry: str) -> tuple[Any, Any]:
    header, body = (Path(__file__).with_name(f"fronts.{end}").read_text("utf-8") for end in "hc")
    header = f"typedef {entry} Entry;\n{header}"
    digest = hashlib.sha1(" ".join([header, body, *forms.COMPILER_FLAGS]).encode()).hexdigest()
    name = f"fronts_{digest}"
    path = cache / (name + sysconfig.get_config_var("EXT_SUFFIX"))
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as folder, forms.compiling():
            builder, source = cffi.FFI(), f"#include <stdint.h>\n{header}{body}"
            builder.cdef(header)
            builder.set_source(name, source, extra_compile_args=forms.COMPILER_FLAGS)
            Path(builder.compile(folder)).replace(path)
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    module = importlib.util.module_from_spec(spec)
    return module.ffi, module.lib


@functools.cache
def _gemm() -> int:
    """Its address in SciPy's BLAS."""
    capsule, text, thing = cython_blas.__pyx_capi__["dgemm"], ctypes.c_char_p, ctypes.py_object
    name = ctypes.PYFUNCTYPE(text, thing)(("PyCapsule_GetName", ctypes.pythonapi))
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p, thing, text)
    return int(address(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name(capsule)))
