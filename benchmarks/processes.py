"""Running a command, and what it cost."""

import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

BIN = Path(sys.executable).parent

# A child's peak memory starts at its parent's, so a small process goes between.
_PROBE = """
import os, sys
if sys.argv[1] == "1":
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
_, status, usage = os.wait4(os.spawnvp(os.P_NOWAIT, sys.argv[2], sys.argv[2:]), 0)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6)
sys.exit(status > 0)
"""


class Cost(NamedTuple):
    """What one command took."""

    seconds: float
    cpu_seconds: float
    megabytes: float


def cost(*command: Any, one_core: bool = False, cwd: Path | None = None, **variables: Any) -> Cost:
    """Run a command, which must succeed, with some more variables in its environment."""
    start = time.perf_counter()
    arguments = [sys.executable, "-c", _PROBE, str(int(one_core)), *map(str, command)]
    # Users' installations have bytecode.
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}
    environment |= {key: str(value) for key, value in variables.items()}
    result = subprocess.run(arguments, capture_output=True, text=True, cwd=cwd, env=environment)
    if result.returncode:
        raise RuntimeError(result.stderr[-2000:])
    return Cost(time.perf_counter() - start, *map(float, result.stdout.split()[-2:]))
