"""Users' own code: telling it from libraries, importing it by path, and sending it elsewhere."""

import atexit
import functools
import importlib
import shutil
import sys
import sysconfig
import tempfile
import types
from pathlib import Path
from typing import Any

_LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_imported: set[str] = set()


def is_users(value: Any) -> bool:
    """Whether a function, class or module is the user's, and not an installed library's."""
    module = value if isinstance(value, types.ModuleType) else sys.modules.get(value.__module__)
    if module is not None and module.__name__ in sys.builtin_module_names:
        return False
    return not (getattr(module, "__file__", None) or "").startswith(_LIBRARY_FOLDERS)


def import_object(path: str) -> Any:
    """The object at `package.module:name` or `folder/file.py:name`."""
    source, _, name = path.rpartition(":")
    if not source or not name:
        raise ValueError(f"{path!r} is not an import path such as module:name or file.py:name")
    file = Path(source).resolve() if source.endswith(".py") else None
    if file and not file.is_file():
        raise ValueError(f"Cannot import {path!r}: there is no file {source}")
    folder, module_name = (file.parent, file.stem) if file else (Path.cwd(), source)
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))
    before = set(sys.modules)
    try:
        module = importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        raise ValueError(f"Cannot import {path!r}: {error}") from error
    if file and Path(module.__file__ or "").resolve() != file:
        raise ValueError(
            f"Cannot import {path!r}: another module is named {module_name}; rename it"
        )
    _imported.update({module_name, *sys.modules.keys() - before})
    try:
        return functools.reduce(getattr, name.split("."), module)
    except AttributeError:
        raise ValueError(f"Cannot import {path!r}: {source} has no {name!r}") from None


def imported_sources() -> dict[str, bytes]:
    """The user's files that `import_object` loaded, by their path below an import root."""
    sources = {}
    for name in sorted(_imported):
        file = getattr(sys.modules.get(name), "__file__", None) or ""
        if file.endswith(".py") and is_users(sys.modules[name]) and name.split(".")[0] != "udejax":
            ending = "/__init__.py" if Path(file).name == "__init__.py" else ".py"
            sources[name.replace(".", "/") + ending] = Path(file).read_bytes()
    return sources


def install_sources(sources: dict[str, bytes]) -> None:
    """Make another machine's `imported_sources` importable here, in place of older versions."""
    if not sources:
        return
    root = Path(tempfile.mkdtemp(prefix="udejax-"))
    atexit.register(shutil.rmtree, root, ignore_errors=True)
    for name, source in sources.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(source)
        sys.modules.pop(name.removesuffix(".py").removesuffix("/__init__").replace("/", "."), None)
    sys.path.insert(0, str(root))
    importlib.invalidate_caches()
