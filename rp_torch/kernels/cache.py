"""The cache of compiled kernels."""

import functools
import hashlib
import inspect
from contextlib import suppress
from pathlib import Path

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.codegen import CPUCodegen
from numba.core.compiler import CompileResult
from numba.core.cpu import CPUContext


class KernelCache(FunctionCache):
    """Numba's cache, with the kernels' sources, the processor and the types in each file's name.

    Numba looks only at the file of the kernel itself, not at those of what it inlines. And it
    numbers its files without a lock, so cluster nodes with different processors could load each
    other's code. A cache that cannot be read or written only costs time.
    """

    def load_overload(self, sig: object, target_context: CPUContext) -> CompileResult | None:
        self._choose_file(sig, target_context.codegen())
        with suppress(Exception):  # a file that was cut short fails in many ways
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: object, data: CompileResult) -> None:
        self._choose_file(sig, data.codegen)
        with suppress(Exception):
            super().save_overload(sig, data)

    def _choose_file(self, signature: object, codegen: CPUCodegen) -> None:
        own_folder = Path(inspect.getfile(self._py_func)).parent
        sources = _sources(Path(__file__).parent), _sources(own_folder)
        key = repr((sources, codegen.magic_tuple(), signature)).encode()
        name = f"{self._impl.filename_base}.{hashlib.sha256(key).hexdigest()[:16]}"
        self._cache_file = IndexDataCacheFile(self.cache_path, name, sources)


def has_compiled(module: str) -> bool:
    """Whether a kernel of this module was cached since the sources last changed, or none can be."""
    changed = max(
        file.stat().st_mtime for file in Path(__file__).parent.iterdir() if file.is_file()
    )
    try:
        files = Path(KernelCache(has_compiled).cache_path).glob(f"{module}.*.nbi")
        return any(file.stat().st_mtime >= changed for file in files)
    except (RuntimeError, OSError):  # numba found nowhere to write
        return True


@functools.cache
def _sources(folder: Path) -> str:
    files = sorted(folder.glob("*.py"))
    return hashlib.sha256(b"\0".join(file.read_bytes() for file in files)).hexdigest()
