"""The noise level as the smoothest patches show it (Ponomarenko and others, 2007)."""

import math

import torch
from torch import Tensor

from .. import ep
from ._gaussian import Measurements, cosines, filtered

SIDE = 6
# This share of the patches, those with the least power in their low frequencies, is looked at.
SMOOTHEST = 0.1
# Their high frequencies show noise, and not texture, if they fall by less than this factor.
FLAT = 1.3
# Even those patches have texture if their low frequencies have so many times the power of the high.
TEXTURED = 2.0
# Beyond so many patches, they are spaced out.
MOST_PATCHES = 2**16
# F must pass this share of its largest gain at every frequency, and mix in less from others.
LEAST_GAIN = 0.01


def visible_noise(F: Measurements, back: Tensor) -> tuple[float, bool]:
    """The variance that the back-projection of y shows, and whether some of it may be texture.

    It is zero unless F is a filter that passes all frequencies. There the evidence cannot find the
    noise, since a learned prior may take all of it for texture.
    """
    gain, (_, height, width) = F.diagonal, back.shape
    least = LEAST_GAIN * float(gain.max())
    if min(height, width) < 2 * SIDE or F.mixing > least or gain.min() < least:
        return 0.0, False
    stride = math.ceil((height * width / MOST_PATCHES) ** 0.5)
    patches = filtered(back, gain.rsqrt()).unfold(1, SIDE, stride).unfold(2, SIDE, stride)
    steps = torch.arange(SIDE, device=back.device)
    transform = cosines(SIDE, back)
    power = (transform @ patches.flatten(0, 2) @ transform.mT).square()
    frequency = steps[:, None] + steps
    # White noise in the high frequencies is independent of the choice that the low ones make.
    low = power[:, (frequency > 0) & (frequency < SIDE)].mean(-1)
    low, smoothest = low.topk(math.ceil(SMOOTHEST * len(low)), largest=False)
    power = power[smoothest].mean(0)
    high, highest = (ep.median(power[frequency >= edge]) for edge in (SIDE, SIDE + 2))
    if not high < FLAT * highest:
        return 0.0, False
    return float(high), bool(low.mean() > TEXTURED * high)
