"""The commands and their options. Each imports what it needs when it runs, so that help is quick."""

import atexit
import dataclasses
import gc
import logging
import os
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from .. import __version__
from ..core.heap import keep_freed_memory
from ..cutouts.request import CutoutOptions, checked_options
from ..errors import InputError, without_queries
from ..files import refuse_existing, resource_dir
from ..inputs.environment import require_images
from ..named_points import absences, sky_position
from ..options import Options, SolverOptions
from ..patch_options import PatchOptions, parse_setting

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_COLLECT_AFTER = 50_000
_POSITIVE = click.IntRange(min=1)
_GRID_FIELDS = ("like", "center", "size", "pixel_scale", "patch_size")


def _positions(_context: click.Context, option: click.Option, value: Any) -> Any:
    try:
        return tuple(map(sky_position, value)) if option.multiple else value and sky_position(value)
    except InputError as error:
        raise click.BadParameter(str(error)) from None


_POSITION: dict[str, Any] = {"type": (str, str), "metavar": "RA DEC", "callback": _positions}
_output = click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    help="Directory to write to.",
)
_overwrite = click.option(
    "--overwrite", is_flag=True, help="Replace what an earlier call left, if it differs."
)


def _all_of(*decorators: Callable[..., Any]) -> Callable[..., Any]:
    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


_inputs = _all_of(
    click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=_FILE),
    click.option("--sky-subtracted", is_flag=True, help="The sky of plain FITS frames is gone already."),
    click.option("--grid", "like", type=_FILE, help="Take the grid from this FITS image."),
    click.option("--center", **_POSITION, help="The grid's centre, in degrees or sexagesimal."),
    click.option(
        "--size",
        type=(_POSITIVE, _POSITIVE),
        metavar="WIDTH HEIGHT",
        help="In pixels. Unset: cover all inputs.",
    ),
    click.option(
        "--pixel-scale", type=click.FloatRange(0, min_open=True), help="In arcseconds. Unset: the inputs'."
    ),
    click.option(
        "--patch-size",
        type=click.IntRange(min=32),
        default=4000,
        show_default=True,
        help="Largest patch side.",
    ),
    _overwrite,
)


def _flags(kind: type[Options], *names: str) -> Callable[..., Any]:
    """Declare a flag for each of some options, or for all."""

    def declare(field: dataclasses.Field) -> Callable[..., Any]:
        dtype, doc, choices = (field.metadata[key] for key in ("dtype", "doc", "choices"))
        flag = field.name.replace("_", "-")
        return click.option(
            f"--{flag}/--no-{flag}" if dtype is bool else f"--{flag}",
            type=click.Choice(choices) if choices else dtype,
            default=field.default,
            show_default=field.default not in (None, ""),
            help=doc,
        )

    return _all_of(
        *(declare(field) for field in dataclasses.fields(kind) if field.name in names or not names)
    )


_fit = _all_of(
    _flags(SolverOptions),
    _flags(PatchOptions, "halves"),
    click.option(
        "-c", "--config", multiple=True, metavar="FIELD=VALUE", help="Set another field of ImageMMConfig."
    ),
    click.option(
        "--point",
        "given",
        **_POSITION,
        multiple=True,
        help="A source known to be a point, in degrees or sexagesimal. May be repeated.",
    ),
    click.option(
        "--absent",
        multiple=True,
        metavar="FIRST..LAST",
        help="When a --point is not there, in MJDs or dates, such as ..60045,60400.. Give it once for "
        "all points, or once for each.",
    ),
)


def _overrides(config: list[str]) -> dict[str, str]:
    parts = [override.partition("=") for override in config]
    for override, equals, _ in parts:
        if not equals:
            raise InputError(f"--config takes FIELD=VALUE, not {override!r}.")
    return {key.strip(): value.strip() for key, _, value in parts}


def _grid_request(options: dict[str, Any]) -> Any:
    from .grid_request import GridRequest

    return GridRequest(**{name: options.pop(name) for name in _GRID_FIELDS})


def _show_progress() -> None:
    from lsst.daf.butler import Progress
    from lsst.daf.butler.cli.progress import ClickProgressHandler
    from lsst.utils.threads import disable_implicit_threading

    disable_implicit_threading()
    Progress.set_handler(ClickProgressHandler(file=sys.stderr))


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def cli() -> None:
    """Fit one sharp sky to many exposures.

    An INPUT is a FITS image, a VisitImage file, an afw calexp, a file of Rubin's alerts, or a CSV list of
    FITS images with the columns image, variance or weight, mask, psf, zeropoint, band and date. Set
    IMAGEMM_DEBUG=1 to see tracebacks.
    """


@cli.command()
@click.argument("repo")
@_inputs
@click.option("--collection", default="imagemm/inputs", show_default=True, help="The RUN collection to fill.")
@click.option("--skymap", default="imagemm", show_default=True, help="The grid's name.")
def ingest(
    repo: str,
    inputs: list[Path],
    sky_subtracted: bool,
    collection: str,
    skymap: str,
    overwrite: bool,
    **grid: Any,
) -> None:
    """Put exposures into the Butler repository REPO, making it and a patch grid if need be."""
    from .sources import find_sources

    request = _grid_request(grid)
    sources = find_sources(inputs, sky_subtracted, request)
    require_images("imagemm ingest")
    _show_progress()
    from . import ingest as steps
    from .repository import open_repository

    with open_repository(repo) as butler:
        steps.ingest(butler, sources, collection, skymap, request, overwrite)
    click.echo(f"The exposures are in the collection {collection} of {repo}")


@cli.command()
@_inputs
@_output
@_fit
@click.option("--together", is_flag=True, help="Fit all bands together, and write a colour picture too.")
@click.option("--cores", type=_POSITIVE, help="Cores to use. Unset: all.")
@click.option("--models", is_flag=True, help="Also write each exposure as the fit predicts it.")
def run(
    inputs: list[Path],
    sky_subtracted: bool,
    output: Path,
    config: list[str],
    given: list[tuple[float, float]],
    absent: list[str],
    cores: int | None,
    halves: bool,
    together: bool,
    models: bool,
    overwrite: bool,
    **options: Any,
) -> None:
    """Restore exposures, and write the latent, restored and coadded images as FITS and PNG."""
    from .job import COLOUR_PICTURE, Job, check_settings
    from .sources import find_sources

    request, defaults = _grid_request(options), vars(SolverOptions())
    settings = {key: value for key, value in vars(SolverOptions(**options)).items() if value != defaults[key]}
    if given:
        settings["point_ra"], settings["point_dec"] = map(list, zip(*given, strict=True))
    if absent:
        absences(absent, len(given))
        settings["point_absent"] = list(absent)
    settings |= _overrides(config) | ({"halves": True} if halves else {})
    settings |= {"write_models": True} if models else {}
    settings = ({"write_samples": True} if settings.get("samples") else {}) | settings
    check_settings(settings)
    job = Job(find_sources(inputs, sky_subtracted, request), request, settings, output, together)
    if not overwrite:
        job.refuse_overwriting()
    require_images("imagemm run")
    _show_progress()
    from ..engine.resources import available_cores
    from .run import run as run_all

    results = run_all(job, cores or available_cores())
    for picture, _ in results.values():
        click.echo(f"The picture is {picture}; the FITS images are beside it.")
    if together and len(results) > 1:
        click.echo(f"The colour picture is {output / COLOUR_PICTURE}")
    for band, (_, verdict) in results.items():
        click.echo(f"Band {band}: {verdict}")


@cli.command()
@click.argument("result", type=click.Path(exists=True, path_type=Path))
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=_FILE)
@_output
@click.option("--sky-subtracted", is_flag=True, help="The sky of plain FITS frames is gone already.")
@click.option("--band", help="The template's band to subtract, whatever the files say of their own.")
@click.option(
    "--point", "given", **_POSITION, multiple=True, help="Also measure the flux here. May be repeated."
)
@click.option("--cores", type=_POSITIVE, help="Cores to use. Unset: all.")
@_flags(SolverOptions, "device")
@_overwrite
def subtract(
    result: Path,
    inputs: list[Path],
    output: Path,
    sky_subtracted: bool,
    band: str | None,
    given: list[tuple[float, float]],
    cores: int | None,
    device: str,
    overwrite: bool,
) -> None:
    """Subtract RESULT, the folder of a run or a cutout's file, from exposures, and find what has changed."""
    from .sources import find_sources

    sources = find_sources(inputs, sky_subtracted)
    require_images("imagemm subtract")
    from ..engine.resources import available_cores
    from .subtract import LIGHT_CURVES, PICTURE, Subtraction

    job = Subtraction(result, given, band, device, cores or available_cores())
    for path, verdict in job.write(sources, output, overwrite):
        click.echo(f"{path}: {verdict}")
    click.echo(f"The picture is {output / PICTURE}, and the light curves are in {output / LIGHT_CURVES}")


@cli.command()
@click.argument("repo")
@click.option(
    "-i", "--input", "collections", required=True, help="Collections to search, separated by commas."
)
@click.option("--center", **_POSITION, help="One position, in degrees or sexagesimal.")
@click.option(
    "--table", type=_FILE, help="Many, with the columns ra and dec, and perhaps name, size and band."
)
@click.option("--size", type=float, help="The side, in arcseconds.")
@click.option(
    "--band",
    "bands",
    multiple=True,
    help="The band's name. Several, repeated or with commas, are fitted together.",
)
@_output
@click.option("--visit", "visits", type=int, multiple=True, help="Use only this visit. May be repeated.")
@click.option(
    "--exclude-visit", "excluded", type=int, multiple=True, help="Leave this visit out. May be repeated."
)
@_flags(CutoutOptions, *set(CutoutOptions.names()) - {"visits"})
@_fit
@_overwrite
def cutout(
    repo: str,
    collections: str,
    center: tuple[float, float] | None,
    table: Path | None,
    size: float | None,
    bands: list[str],
    output: Path,
    visits: list[int],
    excluded: list[int],
    config: list[str],
    given: list[tuple[float, float]],
    overwrite: bool,
    **options: Any,
) -> None:
    """Restore small squares of sky from the Butler repository REPO, and write each as FITS and PNG."""
    from .cutouts import make_cutouts
    from .positions import Row, read_positions

    if (center is None) == (table is None):
        raise InputError("Give either --center or --table.")
    options |= {key: parse_setting(key, text) for key, text in _overrides(config).items()}
    options = checked_options(options | {"visits": visits or None, "positions": given})
    options["exclude_visits"] = [*options.get("exclude_visits", ()), *excluded]
    rows = (
        read_positions(table)
        if table
        else [Row("", lambda: dict(zip(("ra", "dec"), center or (), strict=True)))]
    )
    defaults = {"size": size, "band": ",".join(bands) or None}
    for path, verdict in make_cutouts(
        repo, collections.split(","), rows, defaults, options, output, overwrite
    ):
        click.echo(f"{path}: {verdict}")


@cli.command()
@click.argument("repo")
@click.option(
    "-i",
    "--input",
    "collections",
    default="imagemm/results",
    show_default=True,
    help="Collections with ImageMM's results and inputs, separated by commas.",
)
@_output
@click.option("-d", "--where", default="", help="A Butler query that picks the patches.")
@click.option("--label", help="The restoring task's label in its pipeline. Unset: imagemm or imagemmBands.")
@_overwrite
def compare(
    repo: str, collections: str, output: Path, where: str, label: str | None, overwrite: bool
) -> None:
    """Set the results in REPO beside the coadd: store the measures, and write a report on each patch."""
    _show_progress()
    from .compare import compare as compare_all

    for path in compare_all(repo, collections.split(","), output, where, label, overwrite):
        click.echo(f"The picture is {path.with_suffix('.png')} and the report is {path}")


@cli.command()
@_output
@click.option(
    "--size",
    type=click.IntRange(64, 8400),
    default=360,
    show_default=True,
    help="The field's side in pixels.",
)
@click.option(
    "--visits", type=click.IntRange(1, 999), default=33, show_default=True, help="Visits in each band."
)
@click.option(
    "--band",
    "bands",
    type=click.Choice(list("ugrizy")),
    multiple=True,
    default=["i"],
    show_default=True,
    help="May be repeated.",
)
@click.option(
    "--seed", type=click.IntRange(min=0), default=1, show_default=True, help="Fixes the sky and the noise."
)
def simulate(output: Path, size: int, visits: int, bands: list[str], seed: int) -> None:
    """Simulate a survey: visit-*.fits, one for each detector, and truth.fits."""
    refuse_existing([output / "truth.fits", *output.glob("visit-*.fits")], "Choose another directory.")
    require_images("imagemm simulate")
    _show_progress()
    import numpy as np

    from ..progress import with_progress
    from ..simulation.scene import Scene
    from ..simulation.survey import Survey

    output.mkdir(parents=True, exist_ok=True)
    scene = Scene.random(size, np.random.default_rng(seed))
    for band in dict.fromkeys(bands):
        survey = Survey(scene, size, seed, band)
        for visit in with_progress(range(1, visits + 1), visits, f"Simulating {band}"):
            survey.write_visit(output, visit)
    survey.write_truth(output / "truth.fits")
    click.echo(f"The survey and its truth are in {output}")


@cli.command()
def path() -> None:
    """Print the directory with pipelines/ and config/: the value for IMAGEMM_DIR."""
    click.echo(resource_dir())


def main() -> None:
    """Run a command; a failure is one line."""
    # The libraries make millions of objects that live to the end, and each collection would visit them all.
    gc.set_threshold(_COLLECT_AFTER, 10, 1000)
    atexit.register(gc.freeze)
    keep_freed_memory()
    # By default a batch system's signal ends the process at once, and unfinished files stay behind.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    # TensorFlow then looks for a Keras that is not installed, and does not import the one that is.
    os.environ.setdefault("TF_USE_LEGACY_KERAS", "1")
    logging.basicConfig(format="%(message)s", level=logging.WARNING)
    for name in ("lsst.imagemm", "imagemm"):
        logging.getLogger(name).setLevel(logging.INFO)
    # Reading any table makes the Butler warn that pandas is absent.
    logging.getLogger("lsst.daf.butler._storage_class").setLevel(logging.ERROR)
    if os.environ.get("IMAGEMM_DEBUG"):
        cli()
    # The executors log a failed task's traceback, and then raise it again.
    logging.getLogger("lsst.pipe.base").setLevel(logging.CRITICAL)
    try:
        cli()
    except Exception as error:
        while (
            error.__cause__ is not None
            and not isinstance(error, InputError)
            and isinstance(error.__cause__, Exception)
        ):
            error = error.__cause__
        kind = "" if isinstance(error, InputError | OSError) else f"{type(error).__name__}: "
        sys.exit(f"imagemm: error: {kind}{without_queries(' '.join(str(error).split()))}")
