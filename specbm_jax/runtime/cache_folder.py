"""Where compiled programs are kept. They are executed, so the folder must be the user's alone."""

import os
import stat
import sys
import warnings
from pathlib import Path


def cache_folder() -> Path | None:
    """The folder that the environment names, or the user's usual one. None turns the cache off."""
    if (chosen := os.environ.get("JAX_COMPILATION_CACHE_DIR")) is not None:
        return Path(chosen) if chosen and "://" not in chosen else None
    base = os.environ.get("XDG_CACHE_HOME", "")
    if not os.path.isabs(base):
        usual = {"darwin": "~/Library/Caches", "win32": os.environ.get("LOCALAPPDATA")}
        base = os.path.expanduser(usual.get(sys.platform) or "~/.cache")
    return Path(base, "specbm-jax") if os.path.isabs(base) else None


def private_folder(name: str) -> Path | None:
    """A folder in the cache that nobody else can write to, made if need be."""
    if (parent := cache_folder()) is None:
        return None
    folder = parent / name
    try:
        parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.mkdir(mode=0o700, exist_ok=True)
        if is_private(folder.stat()):
            return folder
    except OSError:
        return None
    warnings.warn(
        f"others can write to {folder}, so no compiled program is kept there or loaded from it. "
        "Make it private with chmod 700, or set JAX_COMPILATION_CACHE_DIR to another folder.",
        RuntimeWarning,
        stacklevel=1,
    )
    return None


def is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):
        return True  # Windows keeps a user's folders private by access lists
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
