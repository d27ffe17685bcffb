"""Give ArviZ and PyTensor temporary folders where the home folder cannot be written.

Both write there as they are imported, so ADVI and NUTS would fail in a read-only container.
"""

import atexit
import functools
import os
import shutil
import tempfile


@functools.cache
def provide_cache_folders() -> None:
    """Point each library that has no folder to write in, and was given none, to a temporary one."""
    home, flags = os.path.expanduser("~"), os.environ.get("PYTENSOR_FLAGS", "")
    if _is_writable(home):
        return
    folder = tempfile.mkdtemp(prefix="hcm-pymc-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    if not _is_writable(os.path.join(home, ".cache")):
        os.environ.setdefault("XDG_CACHE_HOME", folder)
    has_settings = "PYTENSORRC" in os.environ or os.path.exists(os.path.join(home, ".pytensorrc"))
    if not (has_settings or "compiledir" in flags or _is_writable(os.path.join(home, ".pytensor"))):
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={folder}".lstrip(",")


def _is_writable(folder: str) -> bool:
    return os.path.isdir(folder) and os.access(folder, os.W_OK)
