"""Clinical risk zones, A (harmless) to E, of a glucose estimate against its reference in mg/dL."""

import numpy as np

ZONES = "abcde"
Line = tuple[tuple[float, float], ...]
# The consensus grid for type 1 diabetes (Parkes and others 2000, as tabulated by Pfützner and
# others 2013): for zones B to E, the (reference, estimate) lines above and below which they begin.
PARKES_ABOVE: tuple[Line, ...] = (
    ((0, 50), (30, 50), (140, 170), (280, 380), (430, 550)),
    ((0, 60), (30, 60), (50, 80), (70, 110), (260, 550)),
    ((0, 100), (25, 100), (50, 125), (80, 215), (125, 550)),
    ((0, 150), (35, 155), (50, 550)),
)
PARKES_BELOW: tuple[Line, ...] = (
    ((50, 0), (50, 30), (170, 145), (385, 300), (550, 450)),
    ((120, 0), (120, 30), (260, 130), (550, 250)),
    ((250, 0), (250, 40), (550, 150)),
)
# For drawing only.
CLARKE_LINES: tuple[Line, ...] = (
    ((0, 70), (70 / 1.2, 70), (400 / 1.2, 400)),
    ((70, 0), (70, 56), (400, 320)),
    ((70, 84), (70, 400)),
    ((0, 180), (70, 180), (290, 400)),
    ((130, 0), (180, 70)),
    ((180, 0), (180, 70), (400, 70)),
    ((240, 70), (240, 180), (400, 180)),
)


def _height(line: Line, reference: np.ndarray) -> np.ndarray:
    """The line at each reference value, carried straight on past its end."""
    x, y = np.array(line).T
    beyond = (reference - x[-1]).clip(min=0) * (y[-1] - y[-2]) / (x[-1] - x[-2])
    return np.interp(reference, x, y) + beyond


def parkes_zones(reference: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """0 for A to 4 for E. A point on a line has the milder zone."""
    above = sum(estimate > _height(line, reference) for line in PARKES_ABOVE)
    below = sum(
        (reference > line[0][0]) & (estimate < _height(line[1:], reference))
        for line in PARKES_BELOW
    )
    return np.maximum(above, below)


def clarke_zones(reference: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """0 for A to 4 for E (Clarke and others 1987)."""
    is_close = 5 * np.abs(estimate - reference) <= reference
    is_overcorrected = ((reference > 70) & (estimate > reference + 110)) | (
        (reference >= 130) & (reference <= 180) & (estimate < 1.4 * (reference - 130))
    )
    is_missed = ((reference < 70) | (reference > 240)) & (estimate >= 70) & (estimate < 180)
    is_opposite = ((reference <= 70) & (estimate >= 180)) | ((reference >= 180) & (estimate <= 70))
    is_accurate = is_close | ((reference < 70) & (estimate < 70))
    return np.select([is_accurate, is_overcorrected, is_missed, is_opposite], [0, 2, 3, 4], 1)
