"""The machine code that is kept on disk."""

import os

from odebound.engines.native.cache import KeptCode


def test_a_read_only_cache_is_used(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    monkeypatch.setenv("ODEBOUND_CACHE", str(tmp_path / "cache"))
    kept = KeptCode("module " * 10_000)
    kept.write(b"code")
    for name in ("utime", "open"):  # permissions would not stop root
        monkeypatch.setattr(os, name, refuse)
    assert kept.read() == b"code"
