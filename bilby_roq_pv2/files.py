"""Where caches live, and how files are written without ever losing one."""

import contextlib
import errno
import functools
import hashlib
import os
import stat
import tempfile
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from bilby_roq_pv2.log import logger

CACHE_VARIABLE = "BILBY_ROQ_PV2_CACHE"

Cached = TypeVar("Cached")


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


def cache_places(name: str) -> Iterator[Path]:
    """Where the cache may hold ``name``, a relative path: in its folder, then in its overflow.

    The overflow is among the temporary files, and takes what a full disk has no room for.
    """
    with contextlib.suppress(OSError):  # no folder at all can be written
        root = cache_folder()
        yield root / name
        overflow = f"overflow-{hashlib.sha256(os.fsencode(root)).hexdigest()[:12]}"
        yield _private_temporary_folder(tempfile.gettempdir()) / overflow / name


def load_cached(name: str, load: Callable[[Path], Cached]) -> Cached | None:
    """What ``load`` makes of a cached file; None if there is no such file that it can read."""
    for path in filter(os.path.isfile, cache_places(name)):
        try:
            return load(path)
        except Exception as error:  # each reader fails in its own way on a damaged file
            logger.warning(f"The cached file {path} is damaged, and will be made again.")
            logger.debug(f"{type(error).__name__}: {error}")
            with contextlib.suppress(OSError):
                path.unlink()
    return None


def save_cached(name: str, write: Callable[[Path], object]) -> Path | None:
    """Have ``write`` make a file in the cache, in one step. Returns its path, if there was room."""
    for path in cache_places(name):
        try:
            with atomic_path(path, overwrite=True) as temporary:
                write(temporary)
            return path
        except (OSError, RuntimeError) as error:  # h5py raises either
            code = getattr(error, "errno", None)
            reason = os.strerror(code) if code else "a write failed"
            _warn_of_no_room(path.parents[len(Path(name).parents) - 1], reason)
    return None


@functools.cache
def _warn_of_no_room(folder: Path, reason: str) -> None:
    logger.warning(
        f"The cache {folder} cannot take more ({reason}), so the run goes on without adding to it. "
        f"Free some space, or set {CACHE_VARIABLE} to another folder."
    )


def cached_copy(name: str, content: bytes) -> Path:
    """The path of a cached file that holds just ``content``, for code that insists on a file."""

    def verify(path: Path) -> Path:
        if path.read_bytes() != content:
            raise ValueError("Its content has changed.")
        return path

    path = load_cached(name, verify) or save_cached(name, lambda new: new.write_bytes(content))
    if path is None:
        raise OSError(f"No cache folder has room for {name}. Set {CACHE_VARIABLE} to one that has.")
    return path


def refuse_existing(path: str | os.PathLike[str], cure: str = "pass overwrite=True") -> None:
    """Raise ``FileExistsError`` if writing ``path`` would replace something."""
    if os.path.lexists(path):
        raise FileExistsError(f"{path} exists already. Choose another name, or {cure}.")


def refuse_unwritable(path: Path, what: str) -> None:
    """Raise now if no file can be made at ``path``. ``what`` is the user's name for the place."""
    parent = next(folder for folder in path.absolute().parents if folder.exists())
    if not (parent.is_dir() and os.access(parent, os.W_OK | os.X_OK)):
        raise ValueError(f"{what} cannot be written, as {parent} is no writable folder.")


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
        _flush(temporary)
        if not overwrite:
            refuse_existing(path)
        os.replace(temporary, path)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        reason = f"{os.strerror(error.errno)}, so {path} was not written. Free some space."
        raise OSError(error.errno, reason) from error
    finally:
        temporary.unlink(missing_ok=True)


def _flush(path: Path) -> None:
    """Or else a crash soon after the renaming can leave an empty file in the old one's place."""
    with path.open("rb+") as file:
        try:
            os.fsync(file)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP):
                raise
