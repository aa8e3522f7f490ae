"""What a call warns of: signals that did not converge, and data that do not suit the model."""

import math
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from .. import ep

# A squared misfit this many times the most that the given noise accounts for gets a warning.
SURPRISING_MISFIT = 25.0
# A misfit is uneven if it is so many times larger in the third of the rows with the largest F w
# than in the third with the smallest. Each third needs so many rows.
UNEVEN, FEWEST_ROWS = 5.0, 8

MISSES_Y = (
    "For some signals, F @ mean misses y by more than twice the noise, so their variances cannot "
    "be trusted. They are UNCONVERGED in Posterior.status. Raise noise_std, widen the prior, or "
    "let torch_csep.fit learn them."
)


class ScaleWarning(UserWarning):
    """y does not suit the prior and the noise: one of them is probably far too small."""


def index_of(flat: int, batch: torch.Size) -> str:
    """A signal's place in the user's batch, such as "[2, 0]"."""
    index = [flat // math.prod(batch[k + 1 :]) % size for k, size in enumerate(batch)]
    return str(index) if index else ""


def warn_of_scale(task: ep.Task, result: ep.Result, batch: torch.Size) -> bool:
    """Warn of the first sign that the given prior or noise is wrong, and say if there was one."""
    if not len(task.y):
        return False
    size = torch.linalg.vector_norm(task.y, dim=-1, keepdim=True) * ep.expected_energy(task).rsqrt()
    if (
        (size <= ep.SURPRISING_SIZE) & (result.misfit <= 1) & (result.status != ep.Status.EXACT)
    ).all():
        return False
    found = result.answer.inclusion.sum(-1, keepdim=True)
    # Any y is reproduced by as many columns as it has entries.
    unproven = (result.status == ep.Status.EXACT) & (found >= task.count)
    misfit = (result.misfit > SURPRISING_MISFIT) & (result.status != ep.Status.UNCONVERGED)
    if not ((size > ep.SURPRISING_SIZE) | unproven | misfit).any():
        return False
    expected = task.size[1] * ep.moments_of(task.prior).inclusion.mean(-1, keepdim=True)
    for signals, problem in (
        (
            size > ep.SURPRISING_SIZE,
            f"is {float(size.nan_to_num(0.0).max()):.2g} times larger than the prior and noise_std "
            "can explain. Rescale them, or let torch_csep.fit learn them.",
        ),
        (
            unproven & (found > expected + 3 * expected.sqrt() + 1),
            "needs a non-zero for every measurement, which the prior does not expect. If y is "
            "noisy, pass a positive noise_std, or let torch_csep.fit learn it.",
        ),
        (
            misfit,
            "is over 10 times further from F w than noise_std allows. Raise noise_std, widen the "
            "prior, or let torch_csep.fit learn them.",
        ),
    ):
        if signals.any():
            worst = int(size.nan_to_num(0.0).where(signals, -1.0).argmax())
            warn(f"y{index_of(worst, batch)} {problem}", ScaleWarning)
            return True
    return False


def warn_of_uneven_misfit(task: ep.Task, mean: Tensor) -> None:
    """One learned noise level would hide the small entries of y behind the errors of the large."""
    third = task.size[0] // 3
    if third < FEWEST_ROWS or task.mask is not None or not len(task.y):
        return
    residual = task.residual_of(mean)
    ordered = residual.abs().gather(1, (task.y - residual).abs().argsort(-1))
    small, large = ordered[:, :third], ordered[:, -third:]
    uneven = large.norm(dim=-1) > UNEVEN * small.norm(dim=-1)
    uneven &= ep.median(large)[:, 0] > UNEVEN / 2 * ep.median(small)[:, 0]  # not a few outliers
    uneven &= large.norm(dim=-1) > 0.01 * task.y.norm(dim=-1)  # nor the rounding of y
    if uneven.double().mean() > 0.1:
        warn(
            "The misfit is uneven: it grows with y, but fit learns one noise level. Small "
            "non-zeros may be ruled out wrongly. Give noise_std for each row, such as "
            "0.1 * abs(y) + floor for an error of 10%.",
            UserWarning,
        )


def distrusted(
    task: ep.Task, context: ep.Context, result: ep.Result, learner: ep.Learner
) -> ep.Result:
    """A fixed point whose variances may be far too small is no more than SETTLED."""
    if (
        not (learner.free_values or context.settings.method == "tied" or task.is_lifted)
        and result.tied.all()
    ):
        return result
    doubted = ep.has_vaguer_rival(task, context, result, learner)
    doubted = doubted | ep.has_collapsed(task, result, learner)
    if doubted.any() and learner.noise:
        warn(
            "For some signals, y does not tell a sparse w from a dense one or from noise, so their "
            "variances may be far too small. They are SETTLED in Posterior.status. Give noise_std, "
            "pass shared=True, or take more measurements.",
            UserWarning,
        )
    twins = ep.is_tied_on_similar_columns(task, context, result.answer.inclusion)
    if twins is not False:
        twins = (result.status == ep.Status.CONVERGED) & twins
        doubted = doubted | twins
        if twins.any() and not isinstance(task.F, Tensor):
            warn(
                "The operator's columns resemble each other, so tied EP may be sure of the wrong "
                'ones. Pass F as a matrix with method="auto", in pieces if it is large. For a '
                "picture, use torch_csep.imaging.reconstruct.",
                UserWarning,
            )
    return replace(result, status=result.status.masked_fill(doubted, ep.Status.SETTLED))


def warn_of_failures(
    task: ep.Task, result: ep.Result, settings: ep.Settings, learned: bool
) -> None:
    """Warn once if any signal is UNCONVERGED, with the likeliest cause."""
    failed: Tensor = result.status[:, 0] == ep.Status.UNCONVERGED
    if not failed.any():
        return
    if result.draws is not None:
        message = (
            "The chains disagree for some signals: Posterior.status and Posterior.r_hat say which. "
            "Raise draws, to 1000 or so. On unlike columns with little noise they mix slowly: use "
            "the default method there."
        )
        return warn(message, ep.ConvergenceWarning)
    if (result.iterations[failed] >= settings.max_iter).any():
        advice = "Raise max_iter."
    elif task.noiseless[failed].any():
        advice = (
            "If y is noisy, pass a positive noise_std, or let torch_csep.fit learn it. "
            "If it is exact, take more measurements."
        )
    elif settings.method == "tied":
        advice = (
            'Tied EP fails on columns that resemble each other: use a matrix and method="auto". '
            "Otherwise check the prior and noise_std."
        )
    elif learned:
        advice = (
            "The learned values do not explain y. Give noise_std or scale if you know them, "
            'or use method="gibbs" if columns resemble each other.'
        )
    else:
        advice = (
            'Check the prior and noise_std. If columns resemble each other, use method="gibbs".'
        )
    message = f"EP did not converge for some signals: Posterior.status says which. {advice}"
    warn(message, ep.ConvergenceWarning)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside this package and torch."""
    libraries = tuple(
        f"{x}{Path('/')}" for x in (Path(__file__).parents[1], Path(torch.__file__).parent)
    )
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(libraries):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
