"""What ``imagemm run`` is asked to do, and the refusals that need neither the Butler nor TensorFlow."""

import dataclasses
import difflib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..files import refuse_existing
from ..inputs.fits import open_fits
from ..options import SolverOptions
from ..patch_options import DEFINITIONS, PatchOptions, parse_setting
from .grid_request import GridRequest
from .sources import Source, digest

IMAGES = {"coadd": "deepCoadd_reference", "latent": "deepCoadd_latent", "restored": "deepCoadd_restored"}
HALVES = {name: f"deepCoadd_latent_{name}" for name in ("first_half", "second_half")}
TABLES = {"points": "deepCoadd_latent_points", "light_curves": "deepCoadd_latent_light_curves"}
SMOOTH = {"smooth": "deepCoadd_latent_smooth"}
MODELS = {"models": "deepCoadd_latent_models"}
ERROR = {"error": "deepCoadd_latent_error"}
SAMPLES = {"samples": "deepCoadd_latent_samples"}
COADD_PSF = "psf_coadd"
COLOUR_PICTURE = "colour.png"
RUN_CARD = "IMM_RUN"
FIELDS = (
    *DEFINITIONS,
    *("coadd_format", "connections", "grid_source", "output_format", "point_absent", "point_dec", "point_ra"),
    *("saveLogOutput", "write_models", "write_samples", "write_smooth", "write_visit_table"),
)
"""Those of `ImageMMConfig`."""

_RECIPE = 12
"""Raised when the same inputs and settings give another result, so that an older one is not taken for it."""


def check_settings(settings: Mapping[str, Any]) -> None:
    """Refuse a field that the config lacks, and an option's value that is out of range."""
    for key in settings:
        if key.partition(".")[0] not in FIELDS:
            near = difflib.get_close_matches(key.lower(), FIELDS, 3, 0.5) or [f for f in FIELDS if key in f]
            hint = f"Did you mean {' or '.join(near)}?" if near else f"Its fields are {', '.join(FIELDS)}."
            raise InputError(f"ImageMMConfig has no field {key!r}. {hint}")
    # Any other text is an expression, which the middleware evaluates.
    values = {
        key: parse_setting(key, value) if isinstance(value, str) else value
        for key, value in settings.items()
        if key in DEFINITIONS and (not isinstance(value, str) or DEFINITIONS[key]["dtype"] in (int, float))
    }
    for kind in (SolverOptions, PatchOptions):
        kind.among({key: value for key, value in values.items() if not isinstance(value, str)})


@dataclasses.dataclass(frozen=True)
class Job:
    """Files to restore onto a grid, with some fields of `ImageMMConfig` set."""

    sources: Sequence[Source]
    request: GridRequest
    settings: Mapping[str, Any]
    directory: Path
    together: bool = False
    """Whether the bands are fitted together."""

    @property
    def keys(self) -> tuple[str, str]:
        """Names for the inputs and for the run, from what goes into them: a repeat finds its own work."""
        fingerprints = sorted(source.fingerprint for source in self.sources)
        inputs = digest(_RECIPE, fingerprints, *vars(self.request).values())[:12]
        return inputs, digest(inputs, sorted(self.settings.items()), *["together"] * self.together)[:12]

    def refuse_overwriting(self) -> None:
        """Refuse to go on if the directory has results of another job."""
        names = *IMAGES, *HALVES, *TABLES, *SMOOTH, *MODELS, COADD_PSF
        paths = (path for name in names for path in self.directory.glob(f"{name}_*.fits"))
        refuse_existing(path for path in paths if made_by(path) != self.keys[1])
        # Users name their own error maps like this too, and a run without samples leaves those alone.
        harmless = {self.keys[1]} if self.settings.get("samples") else {self.keys[1], None}
        paths = (path for name in ERROR | SAMPLES for path in self.directory.glob(f"{name}_*.fits"))
        refuse_existing(path for path in paths if made_by(path) not in harmless)
        ours = {path.stem.removeprefix("coadd_") for path in self.directory.glob("coadd_*.fits")}
        pictures = self.directory.glob("comparison_*.png")
        refuse_existing(path for path in pictures if path.stem.removeprefix("comparison_") not in ours)
        refuse_existing([self.directory / COLOUR_PICTURE] * (self.together and not ours))


def made_by(path: Path) -> str | None:
    """Return the key of the run that wrote a file, if one did."""
    try:
        with open_fits(path) as hdus:
            return hdus[0].header.get(RUN_CARD)
    except InputError:
        return None
