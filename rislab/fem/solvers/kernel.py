"""C code, compiled on first use into the cache of the forms, and called with NumPy arrays."""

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

from rislab.fem.assembly import forms
from rislab.fem.ranks import MpiRanks

_TYPES = {np.int32: "int", np.int64: "int64_t", np.float32: "float", np.float64: "double"}

# The processor is asked at run time, so a cache of compiled code can be shared.
_PRELUDE = """
#include <stdint.h>
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define VECTORISED __attribute__((target_clones("fma", "default")))
#else
#define VECTORISED
#endif
"""


class Kernel:
    def __init__(
        self, source: Path, ranks: MpiRanks, entry: type[np.floating], shared: Path | None = None
    ) -> None:
        """`source` has a header beside it. Both may use the type `Entry`, for stored numbers.

        `shared` is code to put before it. The first rank compiles it, and another only if it has a
        cache of its own.
        """
        for has_turn in (ranks.rank == 0, True):
            with forms.writing_to_cache(ranks):
                if has_turn:
                    self._ffi, self._functions = _loaded(
                        source, forms.cache_folder(), _TYPES[entry], shared
                    )

    def call(self, name: str, *arguments: Any) -> Any:
        return getattr(self._functions, name)(*map(self._passed, arguments))

    def struct(self, name: str, **fields: int | NDArray[Any]) -> Any:
        """The caller must keep the arrays."""
        return self._ffi.new(f"{name} *", {key: self._passed(each) for key, each in fields.items()})

    def _passed(self, value: Any) -> Any:
        is_array = isinstance(value, np.ndarray)
        return self._ffi.from_buffer(f"{_TYPES[value.dtype.type]}[]", value) if is_array else value


@functools.cache
def _loaded(source: Path, cache: Path, entry: str, shared: Path | None) -> tuple[Any, Any]:
    header = f"typedef {entry} Entry;\n{source.with_suffix('.h').read_text('utf-8')}"
    code = _PRELUDE + header + "".join(each.read_text("utf-8") for each in (shared, source) if each)
    digest = hashlib.sha1(" ".join([code, *forms.COMPILER_FLAGS]).encode()).hexdigest()
    name = f"{source.stem}_{digest}"
    path = cache / (name + sysconfig.get_config_var("EXT_SUFFIX"))
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as folder, forms.compiling():
            builder = cffi.FFI()
            builder.cdef(header)
            builder.set_source(name, code, extra_compile_args=forms.COMPILER_FLAGS)
            Path(builder.compile(folder)).replace(path)
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    module = importlib.util.module_from_spec(spec)
    return module.ffi, module.lib
