"""Each script of models/ as a whole process, with empty caches and again with full ones.

``python -m benchmarks.scripts`` prints a table. Arguments choose among the scripts, by name.
"""

import contextlib
import io
import json
import runpy
import sys
import tempfile
from pathlib import Path

from numba.core import event

from benchmarks.timing import print_table, run_process


def run(name: str) -> None:
    """Run a script in silence, and print how long Numba compiled."""
    sys.argv, spent = [name], []
    with (
        event.install_timer("numba:compile", spent.append),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        runpy.run_module(f"models.{name}", run_name="__main__")
    print(json.dumps({"compiling": sum(spent)}))


def main(names: list[str]) -> None:
    """Give each script caches of its own."""
    rows, paths = [], (Path(__file__).parents[1] / "models").glob("*.py")
    for name in names or sorted(path.stem for path in paths):
        with tempfile.TemporaryDirectory() as folder:
            cold, warm = (run_process(folder, "scripts", "--run", name) for _ in range(2))
        times = (x[k] for x in (cold, warm) for k in ("seconds", "compiling"))
        rows.append([f"`{name}`", *(f"{x:.0f} s" for x in times)])
    print_table(["Script", "Cold", "Of it, compiling", "Warm", "Of it, compiling"], rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--run"]:
        run(sys.argv[2])
    else:
        main(sys.argv[1:])
