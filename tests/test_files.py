import errno
import tempfile

import numpy as np
import pytest

from bilby_roq_pv2.files import CACHE_VARIABLE, atomic_path, cached_copy, load_cached, save_cached


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv(CACHE_VARIABLE, str(tmp_path / "cache"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return tmp_path / "cache"


def fill(path):
    path.write_bytes(b"half")
    raise OSError(errno.ENOSPC, "No space left on device")


def test_what_a_full_cache_cannot_take_is_kept_elsewhere_for_that_cache_alone(
    cache, messages, monkeypatch
):
    def write(path):
        return fill(path) if path.is_relative_to(cache) else np.save(path, [1, 2])

    for name in ("tables/a.npy", "tables/b.npy"):
        assert not save_cached(name, write).is_relative_to(cache)
        assert load_cached(name, np.load).tolist() == [1, 2]
    (warning,) = messages
    assert f"{cache} cannot take more (No space left on device)" in warning
    assert not list((cache / "tables").iterdir())
    monkeypatch.setenv(CACHE_VARIABLE, str(cache.with_name("another")))
    assert load_cached("tables/a.npy", np.load) is None


def test_with_no_room_anywhere_nothing_is_cached(cache):
    assert save_cached("a", fill) is None
    assert load_cached("a", np.load) is None


@pytest.mark.parametrize("damaged", [b"", b"who", b"whale"])
def test_a_damaged_copy_is_made_again(cache, messages, damaged):
    path = cached_copy("tables/a", b"whole")
    assert cached_copy("tables/a", b"whole") == path == cache / "tables/a" and not messages
    path.write_bytes(damaged)
    assert cached_copy("tables/a", b"whole").read_bytes() == b"whole"
    assert "damaged" in messages[0]


def test_a_full_disk_is_named_and_costs_no_older_file(tmp_path):
    path = tmp_path / "result"
    path.write_text("old")
    refusal = pytest.raises(OSError, match="result was not written")
    with refusal, atomic_path(path, overwrite=True) as temporary:
        fill(temporary)
    assert [one.read_text() for one in tmp_path.iterdir()] == ["old"]
