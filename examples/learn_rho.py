"""Learn rho from measurements alone, by gradient descent on the free energy and by `fit`."""

import matplotlib.pyplot as plt
import torch
from common import arguments, save
from tqdm import trange

import torch_csep as csep

RHO, NOISE_STD = 0.125, 0.05


def main() -> None:
    args = arguments(__doc__)
    steps, batch = (30, 8) if args.quick else (60, 32)
    F, y, _ = csep.problems.draw(64, 128, RHO, NOISE_STD, batch=(steps, batch))
    logs = args.out / "runs"

    with csep.TensorBoardMonitor(logs / "descent", every=3) as monitor:
        layer = csep.EPLayer(F, rho=0.4, noise_std=NOISE_STD, learn="rho", callback=monitor)
        optimizer = torch.optim.Adam(layer.parameters(), lr=0.08, betas=(0.7, 0.99))
        history = []
        for step in trange(steps):
            history.append(layer.rho.item())
            optimizer.zero_grad()
            layer(y[step], return_posterior=True).free_energy.mean().backward()
            optimizer.step()

    with csep.TensorBoardMonitor(logs / "fit") as monitor:
        fitted = csep.fit(F, y[0], shared=True, callback=monitor).prior.rho.item()
    print(f"true rho {RHO}, by descent {layer.rho.item():.3f}, by fit {fitted:.3f}")
    print(f"see the traces with: tensorboard --logdir {logs}")

    figure, axis = plt.subplots(figsize=(8, 3), layout="constrained")
    axis.plot(history, label="Adam on the free energy")
    axis.axhline(fitted, color="C1", label="fit, on the first batch")
    axis.axhline(RHO, color="k", linestyle=":", label="truth")
    axis.set(xlabel="step", ylabel="rho")
    axis.legend()
    save(figure, args.out / "learn_rho.png")


if __name__ == "__main__":
    main()
