"""Learn F from y alone."""

import math
import os
from collections.abc import Iterable
from itertools import chain, islice
from numbers import Integral
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from tqdm.auto import tqdm

from .. import ep
from .._call.session import Request
from .._call.warnings import warn
from .._input.checks import ArrayLike, as_tensor, check_parameter, require_finite
from .._interop.torch import eager, plain_arithmetic
from ..distributions import family_of
from ..layer import EPLayer
from .batches import Mask, joined, stream
from .checkpoint import FORMAT, load, mark_of, save, warn_of_other_data
from .online import OnlineEM
from .schedule import WINDOW, Schedule

# The user is told if a row had to be scaled down by more than this.
NOTABLY_LOUD = 3.0


@eager
def learn_dictionary(
    y: ArrayLike | Iterable[ArrayLike],
    atoms: int,
    slab: str = "gaussian",
    noise_std: float | None = None,
    *,
    nonzeros: float | None = None,
    offset: bool = False,
    mask: Mask = None,
    init: ArrayLike | None = None,
    seed: int = 0,
    batch_size: int | None = None,
    max_steps: int = 4000,
    checkpoint: str | os.PathLike[str] | None = None,
    pool: bool = True,
    callback: ep.Callback | None = None,
    progress: bool | None = None,
) -> EPLayer:
    """Learn a dictionary F in which each row of y is a sum of a few atoms, plus noise.

    Returns an `EPLayer` with atoms of unit norm, a rho and a scale for each, and the noise. The run
    stops by itself. Rows of zeros are left out.

    Args:
        y: (..., M) signals. Or an iterable of such batches, like a `DataLoader`, which is passed
            over again and again. Of a batch that is a tuple, the first entry counts.
        atoms: N, the number of columns of F.
        slab: As for `fit`.
        noise_std: One noise level, in the units of y. It is learned by default.
        nonzeros: The mean count of non-zeros in `Posterior.sparse` to aim at. The noise is set to
            the level that gives it. If `noise_std` is given, rho is scaled to that count instead.
        offset: Also learn a constant that all signals share, as the layer's `offset`.
        mask: False where an entry is missing: in the shape of y, or a function of a batch, such
            as `torch.isfinite`.
        init: (M, N) the atoms to start from. By default they are rows of y.
        seed: Fixes the start and the order of the rows. The global generator is not used.
        batch_size: The rows in one step, on each rank. By default 256, or N if that is more.
        max_steps: The most steps in all.
        checkpoint: A file to which the run is saved as it goes. If it exists, the run resumes.
        pool: Whether the ranks of `torch.distributed` learn one dictionary. All must then call.
        callback: Gets a `Progress` after each step, whose `learned` holds "nonzeros", "noise_std"
            and "idle", the share of atoms that are hardly used.
        progress: Whether to show a bar. By default one appears after ten seconds.

    Examples:
        >>> F, y, w = csep.problems.draw(32, 48, rho=0.1, noise_std=0.02, batch=4000)
        >>> layer = csep.learn_dictionary(y, atoms=48)
        >>> bool(((F / F.norm(dim=0)).T @ layer.F).abs().amax(1).mean() > 0.99)
        True
    """
    check_arguments(atoms, slab, noise_std, nonzeros, batch_size, max_steps)
    Request(callback, seed=seed)  # which checks them
    pooled = pool and dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1
    rank = dist.get_rank() if pooled else 0
    size = batch_size or max(256, atoms)
    settings = {"atoms": int(atoms), "slab": slab, "offset": bool(offset), "format": FORMAT}
    settings |= {k: x and float(x) for k, x in (("noise_std", noise_std), ("nonzeros", nonzeros))}
    saved = load(checkpoint, settings)
    schedule = Schedule(**saved["schedule"]).with_limit(max_steps) if saved else Schedule(max_steps)
    used = schedule.batches_before(saved["em"]["steps"]) if saved else 0
    if hasattr(callback, "start") and callback.start() is False:  # type: ignore[union-attr]
        callback = None
    hidden = progress is False or rank > 0
    delay = 0 if progress else 10
    with (
        plain_arithmetic(),
        torch.no_grad(),
        tqdm(unit=" steps", disable=hidden, delay=delay) as bar,
    ):
        batches = stream(y, mask, size, seed + 7919 * rank, used)
        first = list(islice(batches, -(-2 * atoms // size)))
        if not first:
            raise ValueError("y has no row that is not all zeros, so there is nothing to learn.")
        sample, batches = joined(first), chain(first, batches)
        like = sample[0][:0].clone()
        if saved:
            em = OnlineEM(**saved["em"])
            if len(em.F) != like.shape[1]:
                raise ValueError(
                    f"{checkpoint} is for rows of {len(em.F)} entries, not {like.shape[1]}."
                )
        else:
            start = _checked_start(init, sample[0], atoms, lenient=pooled or size < atoms)
            em = OnlineEM.start(sample, atoms, slab, noise_std, nonzeros, offset, start, seed)
        if pooled:
            shared = [ep.map_tensors(Tensor.cpu, em)]
            dist.broadcast_object_list(shared, 0)
            em = shared[0]
        em = ep.map_tensors(lambda x: x.to(like.device), em)
        mark = None if checkpoint is None else mark_of(y)
        if saved and rank == 0:
            warn_of_other_data(checkpoint, (saved.get("mark"), mark), em, sample)
        del sample, first
        while (rate := schedule.rate(em.steps)) > 0:
            count = schedule.batches_before(em.steps + 1) - schedule.batches_before(em.steps)
            taken = list(islice(batches, count))
            batch = joined(taken) if taken else None
            if not em.step(batch, rate, revive=schedule.turn is None, pooled=pooled):
                warn(
                    f"y ran out after {em.steps} steps, before the dictionary had settled. Pass "
                    "something that can be iterated again, such as a list or a DataLoader.",
                    ep.ConvergenceWarning,
                )
                break
            figures = dict(em.figures)
            schedule.record(em.steps, figures.get("free_energy", math.inf) / len(em.F))
            if schedule.turn == em.steps and batch is not None:
                schedule.late_batches = em.batches_needed(batch)
            bar.set_postfix(figures, refresh=False)
            bar.update()
            if callback is not None:
                energy = figures.pop("free_energy", math.nan)
                callback(ep.Progress("tied", em.steps, rate, energy, 1 - rate, figures))
            due = em.steps % WINDOW == 0 or not schedule.rate(em.steps)
            if checkpoint is not None and due and rank == 0:
                run = {"em": vars(em), "schedule": vars(schedule)}
                save(checkpoint, {"settings": settings, "mark": mark} | run)
        em.replace(em.twins(), em.second.new_zeros(0, len(em.F)), pooled)
    if hasattr(callback, "_flush"):
        callback._flush()  # type: ignore[union-attr]
    if em.loudest > NOTABLY_LOUD:
        warn(
            "A few rows of y are far larger than all others. They were scaled down for learning, "
            "so the layer's prior is too narrow for them. Leave them out, or normalise all rows.",
            UserWarning,
        )
    if spare := em.spare():
        warn(f"{spare} of the {atoms} atoms are hardly used. Ask for fewer.", UserWarning)
    if schedule.hurried:
        warn("The dictionary was still improving. Raise max_steps.", ep.ConvergenceWarning)
    return EPLayer(**em.values(), dtype=like.dtype)


def check_arguments(
    atoms: int, slab: str, noise_std: Any, nonzeros: Any, batch_size: Any, max_steps: int
) -> None:
    family_of(slab)
    size = 1 if batch_size is None else batch_size
    for name, value in (("atoms", atoms), ("batch_size", size), ("max_steps", max_steps)):
        if not (isinstance(value, Integral) and int(value) > 0):
            raise ValueError(f"{name} must be a positive integer, but it is {value!r}.")
    if noise_std is not None:
        level = as_tensor("noise_std", noise_std)
        check_parameter("noise_std", level)
        if level.numel() != 1 or not level.isfinite():
            raise ValueError("noise_std must be one finite number. For missing entries, use mask=.")
    if nonzeros is not None and not 0 < nonzeros < atoms:
        raise ValueError(f"nonzeros must be between 0 and atoms = {atoms}, but it is {nonzeros!r}.")


def _checked_start(init: ArrayLike | None, y: Tensor, atoms: int, lenient: bool) -> Tensor | None:
    if not lenient and (rows := len(y.unique(dim=0))) < atoms:
        raise ValueError(
            f"y has only {rows} different rows that are not zero, too few for {atoms} atoms. Give "
            "many times more rows than atoms. Each signal is a row."
        )
    if init is None:
        return None
    F = as_tensor("init", init).detach()
    require_finite("init", F)
    if F.shape != (y.shape[1], atoms) or F.is_complex() or not F.any(0).all():
        raise ValueError(
            f"init must be real of shape {(y.shape[1], atoms)}, with no column of zeros, but it "
            f"has shape {tuple(F.shape)}."
        )
    return F
