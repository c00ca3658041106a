"""Earlier releases, taken from git."""

import io
import subprocess
import tarfile
from pathlib import Path


def unpack(commit: str, folder: Path) -> Path:
    """Put a commit's files into a folder, and return the directory that Python must search for them."""
    command = ["git", "-C", Path(__file__).parents[1], "archive", "--end-of-options", commit]
    archive = subprocess.run(command, capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder / "python"
