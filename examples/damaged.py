"""Recover a photograph from a sensor that saturates, and from one that glitches."""

import matplotlib.pyplot as plt
import skimage
import torch
from common import arguments, save

import torch_csep as csep
from torch_csep.likelihoods import Clipped, Outliers
from torch_csep.operators import RandomHartley, Wavelet


def main() -> None:
    args = arguments(__doc__)
    side = 32 if args.quick else 128
    photograph = skimage.transform.downscale_local_mean(skimage.data.camera() / 255, 512 // side)
    truth = torch.tensor(photograph).flatten() - 0.5
    basis, sensor = Wavelet((side, side)), RandomHartley(side**2 // 2, side**2)

    torch.manual_seed(0)
    x = sensor(truth) + 0.005 * torch.randn(sensor.shape[0])
    limit, glitches = x.abs().median(), (torch.rand_like(x) < 0.05) * 3 * torch.randn_like(x)
    damages = {
        "half clipped": (x.clamp(-limit, limit), Clipped(-limit, limit)),
        "5% outliers": (x + glitches, Outliers()),
    }

    figure, axes = plt.subplots(2, 3, figsize=(8, 5.8), layout="constrained")
    for row, (damage, (y, likelihood)) in zip(axes, damages.items(), strict=True):
        panels = {"truth": truth}
        for name, model in (("ignored", None), ("modelled", likelihood)):
            post = csep.fit(sensor @ basis, y, slab="mixture", groups=basis.bands, likelihood=model)
            image = basis(post.mean)
            title = f"{damage}, {name}: {-10 * (image - truth).square().mean().log10():.1f} dB"
            panels[title] = image
            print(title)
        for axis, (title, image) in zip(row, panels.items(), strict=True):
            axis.imshow(image.view(side, side), cmap="gray", vmin=-0.5, vmax=0.5)
            axis.set_title(title, fontsize=10)
            axis.set_axis_off()
    save(figure, args.out / "damaged.png")


if __name__ == "__main__":
    main()
