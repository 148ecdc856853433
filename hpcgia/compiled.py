"""How Numba kernels are compiled and cached.

Numba's own cache cannot be shared as it is. It misses a change in another file, fails on a damaged one, and
numbers its files through an index, so ranks that compile different signatures can load each other's code.
So each process gives Numba a folder of its own, and copies it from and to one checked entry of `caches`.
"""

import atexit
import functools
import hashlib
import os
import pickle
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite.binding import get_host_cpu_name
from numba.core import cgutils
from numba.extending import overload

from hpcgia.caches import read_entry, source_stamp, write_entry

# Sums may be reordered, so that they vectorize. A callee is then rounded differently within each caller, and
# unless it is inlined, a call goes to the copy that the process met first: another one after a cache load.
_OPTIONS: Any = {
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    "forceinline": True,
    "error_model": "numpy",
}
_LOCK = threading.Lock()
# Kernels call an intrinsic without the leading argument, which Numba supplies.
intrinsic: Callable[[Any], Callable[..., Any]] = numba.extending.intrinsic


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, for positional calls from Python, without the GIL, or from other kernels."""
    uncached = numba.njit(nogil=True, **_OPTIONS)(function)
    key, dispatcher, folder, stored = _key(function), None, None, 0

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal dispatcher, folder, stored
        with _LOCK:
            if dispatcher is None:
                folder, dispatcher = (key and _restore(function, key)) or (None, uncached)
        try:
            result = dispatcher(*arguments)
        except OSError:  # only the cache touches files, and does so before the kernel runs
            folder, dispatcher = None, uncached
            return uncached(*arguments)
        if folder and len(dispatcher.overloads) > stored:
            stored = len(dispatcher.overloads)
            _store(folder, key)
        return result

    overload(call, jit_options=_OPTIONS, strict=False)(lambda *arguments: function)
    return call


def load_numba() -> None:
    """A process takes a fifth of a second over its first kernel, which the ranks can spend side by side."""
    _nothing()


@intrinsic
def borrowed(typing: Any, value: Any) -> Any:
    """A kernel's own arguments, in a tuple, with arrays that own no memory, like those of numba.carray.

    Their references are not counted, which in the solver's inner loops would take much of the time.
    """

    def disown(context: Any, builder: Any, kind: Any, item: Any) -> Any:
        if isinstance(kind, numba.types.Array):
            array = cgutils.create_struct_proxy(kind)(context, builder, value=item)
            array.meminfo = array.meminfo.type(None)
            return array._getvalue()  # public despite its name: see Numba's guide to extending it
        members: Any = kind if isinstance(kind, numba.types.BaseTuple) else ()
        for i, member in enumerate(members):
            part = disown(context, builder, member, builder.extract_value(item, i))
            item = builder.insert_value(item, part, i)
        return item

    return value(value), lambda context, builder, _, arguments: disown(context, builder, value, arguments[0])


def _key(function: Callable[..., Any]) -> str:
    """Made at import, so that old code is not filed under a source upgraded during the run."""
    code = function.__code__
    # What a closure captured is not in its source, and a prompt or a notebook has no source file.
    with suppress(OSError, KeyError, AttributeError):
        if function.__closure__ is None:
            source = source_stamp(function.__module__), code.co_filename, code.co_firstlineno
            options = [os.environ.get(name) for name in ("NUMBA_BOUNDSCHECK", "NUMBA_OPT")]
            identity = source, options, get_host_cpu_name(), sys.version, numba.__version__, np.__version__
            return f"{function.__name__}-{hashlib.sha256(repr(identity).encode()).hexdigest()[:32]}"
    return ""


@functools.cache
def _own_folder() -> str:
    folder = tempfile.mkdtemp(prefix="hpcgia-kernels-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _restore(function: Callable[..., Any], key: str) -> tuple[Path, Any] | None:
    """A folder with the entry's files, and a dispatcher that caches there. None if that cannot be had."""
    try:
        settings = {name: getattr(numba.config, name) for name in ("CACHE_DIR", "CACHE_LOCATOR_CLASSES")}
    except AttributeError:  # Numba's version is not capped, and a later one may rename them
        return None
    try:
        folder, entry = Path(tempfile.mkdtemp(dir=_own_folder())), read_entry("kernels", key)
        for name, content in pickle.loads(entry) if entry else []:
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_bytes(content)
        # Numba reads these when it decorates. With any other locator it could write beside the source.
        vars(numba.config).update(CACHE_DIR=str(folder), CACHE_LOCATOR_CLASSES="UserProvidedCacheLocator")
        return folder, numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except (OSError, RuntimeError):
        return None
    finally:
        vars(numba.config).update(settings)


def _store(folder: Path, key: str) -> None:
    """Of ranks that store at once the last wins, and a signature that it lacks is compiled again later."""
    with suppress(OSError):
        files = [(str(path.relative_to(folder)), path.read_bytes()) for path in sorted(folder.glob("*/*"))]
        if (entry := pickle.dumps(files)) != read_entry("kernels", key):
            write_entry("kernels", key, entry)


@kernel
def _nothing() -> None:
    pass
