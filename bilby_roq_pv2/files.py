"""Where caches live, and how files are written without ever losing one."""

import contextlib
import functools
import os
import stat
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path

CACHE_VARIABLE = "BILBY_ROQ_PV2_CACHE"


def cache_folder(*parts: str) -> Path:
    """A writable cache folder, created if need be.

    The first that can be written of: ``$BILBY_ROQ_PV2_CACHE``, the user's cache folder, and a
    private folder among the temporary files (cluster jobs often have no writable home).
    """
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for root in (os.environ.get(CACHE_VARIABLE), os.path.join(user_cache, "bilby_roq_pv2")):
        if root and not root.startswith("~") and _can_write(Path(root, *parts)):
            return Path(root, *parts).absolute()
    folder = _private_temporary_folder(tempfile.gettempdir()).joinpath(*parts)
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _can_write(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@functools.cache
def _private_temporary_folder(parent: str) -> Path:
    """Compiled code is loaded from the cache, so nobody else may be able to write there."""
    folder = Path(parent, f"bilby_roq_pv2-{os.getuid()}")
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        is_ours = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid()
        if is_ours and not status.st_mode & 0o022:
            return folder
    return Path(tempfile.mkdtemp(prefix="bilby_roq_pv2-"))


def refuse_existing(path: str | os.PathLike[str], cure: str = "pass overwrite=True") -> None:
    """Raise ``FileExistsError`` if writing ``path`` would replace something."""
    if os.path.lexists(path):
        raise FileExistsError(f"{path} exists already. Choose another name, or {cure}.")


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str], overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path (same suffix) that becomes ``path`` once the block succeeds."""
    path = Path(path)
    if not overwrite:
        refuse_existing(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.stem}.{uuid.uuid4().hex[:12]}.partial{path.suffix}")
    try:
        yield temporary
        if not overwrite:
            refuse_existing(path)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
