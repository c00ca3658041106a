"""``imagemm cutout``: a file and a picture for each position."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..cutouts.request import checked_square
from ..errors import DivergenceError, InputError, RepositoryError, is_io_failure
from ..files import refuse_existing, remove_leftovers, replacing
from ..verdict import Verdict
from .positions import Row

_LOG = logging.getLogger(__name__)
_LONGEST_NAME = 120


def make_cutouts(
    repo: str,
    collections: Sequence[str] | None,
    rows: Sequence[Row],
    defaults: Mapping[str, Any],
    options: Mapping[str, Any],
    directory: Path,
    overwrite: bool,
) -> Iterator[tuple[Path, Verdict]]:
    """Yield each file as it is written. Failures are logged, and counted in an error at the end."""
    butler, failures, taken = None, 0, set()
    remove_leftovers(directory)
    for row in rows:
        try:
            request = {**defaults, **row.read()}
            if missing := [key for key in ("size", "band") if request[key] is None]:
                raise InputError(f"The {missing[0]} is not given: use --{missing[0]}.")
            ra, dec, size = checked_square(request["ra"], request["dec"], request["size"])
            bands = (
                [*filter(None, re.split(r"[,\s]+", request["band"]))]
                if "," in request["band"]
                else [request["band"]]
            )
            stem = f"{request.get('name', f'{ra:.6f}{dec:+.6f}')}"[:_LONGEST_NAME] + f"_{'+'.join(bands)}"
            path = directory / re.sub(r"[^\w.+-]", "_", f"cutout_{stem}.fits")
            if path in taken:
                raise InputError(f"An earlier position has the file {path.name} too.")
            taken.add(path)
            if not overwrite:
                refuse_existing([path, path.with_suffix(".png")])
            from ..cutouts.restoring import restore_cutout

            butler = butler or _open(repo)
            cutout = restore_cutout(
                butler,
                ra,
                dec,
                size=size,
                band=bands if len(bands) > 1 else bands[0],
                collections=collections,
                **options,
            )
        except (InputError, DivergenceError, OSError) as error:
            if len(rows) == 1 or isinstance(error, RepositoryError):
                raise
            failures += 1
            _LOG.error("%s failed%s: %s", row.label, ", perhaps only for now" * is_io_failure(error), error)
            continue
        directory.mkdir(parents=True, exist_ok=True)
        with replacing(path.with_suffix(".png")) as picture:
            picture.write_bytes(cutout._repr_png_())
            cutout.write(path, overwrite=True)
        yield path, cutout.verdict
    if failures:
        raise InputError(f"{failures} of {len(rows)} positions failed, for the reasons above.")


def _open(repo: str) -> Any:
    from lsst.daf.butler import Butler

    from ..cutouts.finding import explained_refusals

    try:
        with explained_refusals():
            return Butler.from_config(repo)
    except OSError as error:
        raise RepositoryError(f"The repository {repo} cannot be opened: {error}") from None
