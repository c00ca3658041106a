"""Print the figures for visits that the stack characterised, and write the comparison reports."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from lsst.imagemm.cli.compare import compare

from ..common import print_table
from ..tables import publish
from .figures import decam_repository, figures, results, simulated_repository
from .pipeline import RESULTS
from .visits import SimulatedField

_MEASURES = (
    "Band",
    "Stars",
    "PSF flux over that in ``deepCoadd``",
    "Flux within 12 pixels over that in ``deepCoadd``",
    "Distance from the position in ``deepCoadd``, in milliarcseconds",
    "Peaks far from a true source, and their height in coadd sigma",
    "Latent light 5 to 16 pixels from the star, over its flux",
    "Stars with a ring above one coadd sigma, and its height",
)


def simulated(directory: Path, size: int, seed: int, visits: int) -> None:
    """Print a row for each band."""
    field, repo, rows = SimulatedField(size, seed), directory / "repo", []
    simulated_repository(repo, field, "ri", visits, processes=2)
    for band in "ri":
        found = figures(repo, field, band)
        rows.append(
            [
                *(band, len(found.offsets)),
                *(f"{np.median(r):.3f} ({r.min():.3f} to {r.max():.3f})" for r in found[:2]),
                f"{np.median(found.offsets):.1f} ({found.offsets.max():.1f})",
                f"{len(found.false_peaks)} ({found.false_peaks.max(initial=0):.0f})",
                f"{np.median(found.halos):.2%} ({found.halos.max():.2%})",
                f"{np.sum(found.rings > 1)} ({found.rings.max():.1f})",
            ]
        )
    header, *table = zip(_MEASURES, *rows, strict=True)
    publish("calexps", header, table)


def decam(directory: Path) -> None:
    """Print the comparison task's sizes and fluxes."""
    decam_repository(directory / "repo")
    get = results(directory / "repo", "i")
    catalog, metrics = get("deepCoadd_latent_catalog"), get("deepCoadd_latent_metrics")
    stars = catalog[catalog["is_star"]]
    print_table(
        f"Ten DECam frames; {len(stars)} stars",
        ["image", "half-light radius, pixels", "flux over deepCoadd's"],
        [
            [name, metrics[name]["star_radius"], np.median(stars[f"{name}_flux"] / stars["coadd_flux"])]
            for name in ("coadd", "latent", "restored")
        ],
    )


def main() -> None:
    """Run both benchmarks, or one."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="simulated or decam. Unset: both.")
    parser.add_argument("--output", type=Path, help="A new directory for the repositories and the reports.")
    for name, default in (("size", 500), ("seed", 101), ("visits", 12)):
        parser.add_argument(f"--{name}", type=int, default=default, help="Of the simulation.")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        for name in given.names or ("simulated", "decam"):
            (directory := Path(given.output or temporary, name)).mkdir(parents=True)
            decam(directory) if name == "decam" else simulated(
                directory, given.size, given.seed, given.visits
            )
            if given.output:
                compare(str(directory / "repo"), [RESULTS], directory, "", "imagemm", False)


if __name__ == "__main__":
    main()
