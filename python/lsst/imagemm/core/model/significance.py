"""How much evidence each kind of decision takes, wherever it is made."""

LIKELY = 2.5
"""In sigma, for a test that is made once for each source. About one in a hundred passes by chance."""

OUTLYING = 5.0
"""In sigma, for a test of every pixel of a frame. About one in two million passes by chance."""

DETECTED = 6.0
"""In sigma, for a new source. A patch has some ten million places for one."""

FEWEST_STARS, MANY_STARS = 3, 8
"""A majority needs the first number of stars, and a measure of their scatter the second."""

MOST_STARS = 60
"""The stars of one piece of sky that calibration measures. Fainter ones add time, and little weight."""

WINDOW = 3.4
"""In PSF widths, the radius within which a point is fitted. It holds all but 0.01% of the information."""

FALSE_ALARM = 1e-6
"""For a chi-squared test that is made for each point. A tract has about a million."""

STEADY = 0.015
"""Changes below this fraction of the light under a PSF are put down to calibration. Surveys repeat their
bright stars' fluxes to about this, and their positions to twice this share of the PSF's width."""

CORRECTED = 4.0
"""In sigma, for a correction to a frame. Hundreds are tested, and none should pass by chance."""
