"""The whole default `dermarket run`, report included, in turns with `python -c "import mesa"`.

Both keep their bytecode, as an installed package does. The argument is the number of turns.
"""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time

from common import machine, verdict

COMMANDS = {
    "import mesa": ["-c", "import mesa"],
    "dermarket run": ["-c", "from dermarket.runs.cli import main; main()", "run"],
}


def timed(arguments, folder):
    """The CPU seconds and the wall seconds of one process."""
    env = {"PYTHONPYCACHEPREFIX": folder, **os.environ, "PYTHONDONTWRITEBYTECODE": ""}
    before, started = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), time.perf_counter()
    subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=env, check=True, capture_output=True
    )
    wall = time.perf_counter() - started
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, wall


def main(turns=7):
    print(machine())
    with tempfile.TemporaryDirectory() as folder:
        timed(COMMANDS["dermarket run"], folder)  # compiles
        rows = [[timed(command, folder) for command in COMMANDS.values()] for _ in range(turns)]
    for place, clock in enumerate(("CPU", "wall")):
        base, whole = (statistics.median(row[n][place] for row in rows) for n in (0, 1))
        print(
            f"{clock}: import mesa {base:.2f} s, dermarket run {whole:.2f} s, "
            f"{whole / base:.2f} times. At most 2: {verdict(whole <= 2 * base)}"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
