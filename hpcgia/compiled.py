"""How Numba kernels are compiled and cached.

This uses parts of Numba that are not public, so pyproject.toml admits no release after the last one tried.
Before raising that bound, run tests/cluster/test_caches.py, tests/cell and tests/synthesis/test_gram.py.
"""

import hashlib
import logging
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from llvmlite.binding import Linkage
from numba.core import caching, codegen, compiler, serialize

from hpcgia.caches import read_entry, source_stamp, write_entry


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, release the GIL, and let sums be reordered so that they vectorize."""
    dispatcher: Any = numba.njit(
        nogil=True,
        error_model="numpy",
        fastmath={"contract", "reassoc", "nsz", "arcp"},
        pipeline_class=_Compiler,
    )(function)
    # What a closure captured is not in its source, and a prompt or a notebook has no source file.
    if function.__closure__ is None:
        with suppress(OSError, KeyError, AttributeError):
            dispatcher._cache = _KernelCache(function)
    return dispatcher


def inner_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that makes no arrays, and so need not count references to the many that it handles."""
    compiled: Any = kernel(function)
    compiled.targetoptions["_nrt"] = False
    return compiled


class _PrivateCallees(codegen.JITCodeLibrary):
    """Machine code that calls its own copies of other kernels.

    Numba optimizes a callee again inside each caller, which may reorder its sums, and binds every call to
    whichever copy the process met first. That is one copy after compiling and another after loading from the
    cache, so a first run and its resumption, or two ranks, would round differently.
    """

    def _finalize_final_module(self) -> None:
        self._finalized = True  # or the next line would finalize it again
        self._get_module_for_linking()  # sets aside what callers will link, with the callees still shared
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal
        super()._finalize_final_module()


class _Compiler(compiler.Compiler):
    def compile_extra(self, func: Callable[..., Any]) -> Any:
        self.state.library = _PrivateCallees(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)


class _KernelCache(caching.NullCache):
    """Stands in for Numba's cache, which has two faults that matter here.

    It does not notice a change in a callee or a constant from another file. And it numbers its files
    through an index, so two ranks compiling different signatures at once can each load the other's code.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__name__}"
        # Read at import: a package upgraded during a run must not have old code filed under its new source.
        self._source = source_stamp(function.__module__), function.__code__.co_firstlineno

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        content = read_entry("kernels", self._key(sig, target_context.codegen()))
        if content is None:
            return None
        try:
            return compiler.CompileResult._rebuild(target_context, *serialize.loads(content))
        except Exception:  # whatever is wrong with the entry, compiling afresh is right
            logging.getLogger("hpcgia").debug("Cannot load %s from the cache", self._name, exc_info=True)
            return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if not cres.library.has_dynamic_globals:  # addresses, which mean nothing to another process
            write_entry("kernels", self._key(sig, cres.codegen), serialize.dumps(cres._reduce()))

    def _key(self, sig: Any, generator: Any) -> str:
        versions = sys.version, numba.__version__, np.__version__
        options = [os.environ.get(name) for name in ("NUMBA_BOUNDSCHECK", "NUMBA_OPT")]
        identity = repr((self._source, str(sig), generator.magic_tuple(), versions, options))
        return f"{self._name}-{hashlib.sha256(identity.encode()).hexdigest()[:32]}"
