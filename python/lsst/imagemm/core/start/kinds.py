"""Whether the data prefer a star or a small galaxy.

A star's measured size scatters about zero. Galaxies' true sizes follow a gamma distribution, with
a stretch in proportion. Among compact sources, the odds of a star rise with the brightness, since bright
galaxies are large; how fast is learnt from the sources themselves, starting from a deep field's odds.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from ..model.significance import LIKELY

STRICT, LENIENT = 0.025, 0.08
"""The scatter of stars' sizes through errors of the PSF and hosts' cusps: once the PSF is corrected and the
model fits, and before. Tuned on HSC's quasars."""

_EVEN_ODDS, _ODDS_SCATTER = 200.0, 1.0
"""The signal-to-noise at which stars and small galaxies are equally common, and the prior on its logarithm.
Tuned on HSC's COSMOS fields against HST."""

_COMMONEST_SIZE, _ELLIPTICITY = 0.1, 0.4
"""The mode of the sizes that faint galaxies' cores have in HSC's COSMOS fields, in units of the PSF's width
squared; and the scatter of each component of their stretch over that size, which is surveys' distortions'."""

_DOUBTFUL_SIZE = 3 * _COMMONEST_SIZE
"""Four in five of those cores are smaller. However many larger ones a field has, none can pass for a star."""

VARIABLE_ODDS = 4.0
"""How much the odds of a star rise for a source that varies at its very centre. Most supernovae lie farther
from their hosts' centres than they can be placed. Tuned on flares and on supernovae over JWST's galaxies."""

_CUSP = 0.2
"""The share of a host's light under the PSF that a fit takes for a point. Measured on Sersic bulges."""


class Measure(NamedTuple):
    """What a local fit says of one source."""

    moments: np.ndarray
    """Its size and the two components of its stretch."""

    errors: np.ndarray
    signal: float
    host: float
    """The light beneath it, over its own."""

    def of_part(self, share: float, tolerance: float) -> "Measure":
        """Return the measure of a share of the source, if the rest is a point. Both have the PSF's error."""
        share = max(share, 1e-3)
        errors = np.sqrt(self.errors**2 + tolerance**2 * max(1 - share**2, 0) / 4)
        return Measure(
            self.moments / share, errors / share, max(self.signal * share, 1e-3), self.host / share
        )


def star_chances(
    measures: Sequence[Measure],
    brightness: Sequence[float],
    tolerance: float,
    shares: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the probability that each source is a star, whose size scatters by ``tolerance``, not a galaxy.

    ``brightness`` is the signal-to-noise that each would have alone. Also returns how likely each level of
    the stars' odds is. With those ``shares`` from a whole tile, the odds are not learnt again.
    """
    if not measures:
        return np.zeros(0), shares
    moments, errors, _, host = (np.array(part) for part in zip(*measures, strict=True))
    # The first size is a star's.
    sizes = np.linspace(0, 1, 81)[:, None, None]
    prior = sizes[:, 0] * np.exp(-sizes[:, 0] / _COMMONEST_SIZE)
    variance = errors**2 + tolerance**2 + np.square(_ELLIPTICITY * sizes * [0, 1, 1])
    with np.errstate(all="ignore"):
        # To be sharper than the PSF is no more like a star than to be as sharp.
        shapes = np.maximum(moments, [0, -np.inf, -np.inf])
        fits = -0.5 * ((shapes - sizes * [1, 0, 0]) ** 2 / variance + np.log(variance)).sum(axis=2)
        evidence = fits[0] - scipy.special.logsumexp(fits, axis=0, b=prior / prior.sum())
        # Beyond its error it is ever more likely a flaw, or what an error of a neighbour's PSF leaves.
        evidence -= np.maximum(np.minimum(moments[:, 0], 0) ** 2 / variance[0, :, 0] - 1, 0) / 2
    # A cusp that its host outshines is the host's own, and what is far sharper than the PSF is a flaw.
    is_possible = (
        np.isfinite(evidence) & (host < 1) & (np.abs(moments[:, 0]) < 3 * np.sqrt(variance[0, :, 0]))
    )
    evidence = np.where(is_possible, evidence, -np.inf)
    trials = np.linspace(-4, 4, 33)[:, None]
    odds = np.log(np.divide(brightness, _EVEN_ODDS)) + _ODDS_SCATTER * trials
    if shares is None:
        # Only sources that are small enough to be in doubt say how common stars are among such.
        is_in_doubt = moments[:, 0] < _DOUBTFUL_SIZE
        gains = np.logaddexp(odds + evidence, 0) - np.logaddexp(odds, 0)
        posterior = gains[:, is_in_doubt].sum(axis=1) - 0.5 * trials[:, 0] ** 2
        is_usual = trials[:, 0] == 0
        # A tile keeps the usual odds unless it clearly asks for others, so that its neighbours agree with it.
        is_clear = posterior.max() - posterior[is_usual].item() > LIKELY**2 / 2
        shares = scipy.special.softmax(posterior) if is_clear else is_usual.astype(float)
    return shares @ scipy.special.expit(odds + evidence), shares


def baseline_error(level: float, measure: Measure, chance: float, is_zeroed: bool) -> float:
    """Return the error of a variable's lowest ``level``: by some chance a star's, or else a host's."""
    if is_zeroed:
        return max(level, 0) * np.sqrt(chance)
    galaxy = np.clip((measure.moments[0] + measure.errors[0]) / _COMMONEST_SIZE, 0, 1) * np.sqrt(1 - chance)
    return max(level, 0) * min(float(np.nan_to_num(np.hypot(galaxy, _CUSP * measure.host), nan=1)), 1)
