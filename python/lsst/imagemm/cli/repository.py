"""Making a Butler repository, whole or not at all."""

import shutil
from pathlib import Path

from lsst.daf.butler import Butler
from lsst.resources import ResourcePath

from ..files import remove_leftovers, workshop

_WHILE_EMPTY = {"butler.yaml", "gen3.sqlite3", "gen3.sqlite3-journal"}
"""All that a repository holds before its first dataset."""


def open_repository(root: str) -> Butler:
    """Open a repository for writing, making it first if need be."""
    uri = ResourcePath(root, forceDirectory=True)
    if uri.isLocal and not (path := Path(uri.ospath)).exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        remove_leftovers(path.parent)
        with workshop(path.parent) as directory:
            Butler.makeRepo(str(directory / "repo"))
            (directory / "repo").rename(path)
    elif not uri.join("butler.yaml").exists():
        Butler.makeRepo(root)
    return Butler.from_config(root, writeable=True)


def discard_if_empty(root: Path) -> None:
    """Remove a repository of ``imagemm run`` that holds no dataset, since it may be half made."""
    if root.is_dir() and not root.is_symlink() and {path.name for path in root.iterdir()} <= _WHILE_EMPTY:
        shutil.rmtree(root)
