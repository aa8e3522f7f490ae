"""The factors that EP approximates, and what it asks of them."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from .learner import Learner


class Tilted(NamedTuple):
    """Moments of prior(w) * Normal(w; cavity_mean, cavity_var), normalised. Each is (B, N)."""

    mean: Tensor
    variance: Tensor
    inclusion: Tensor


class Prior(ABC):
    """A prior that is independent across the coordinates of w.

    The solver sums up what y says about one coordinate as a Normal, which is called its cavity.
    A prior must be able to multiply itself by such a Normal.

    Subclass it as a dataclass. Its tensor fields must broadcast to (..., N): the solver selects
    signals from them, changes their precision, and differentiates through them. In the methods
    they and the arguments broadcast to (B, N), and every operation must be pointwise.
    """

    @abstractmethod
    def tilt(self, cavity_mean: Tensor, cavity_var: Tensor) -> Tilted:
        """Mean, variance and P(w != 0) of prior(w) * Normal(w; cavity_mean, cavity_var)."""

    @abstractmethod
    def log_normalizer(self, cavity_mean: Tensor, cavity_var: Tensor) -> Tensor:
        """The log of the integral over w of prior(w) * Normal(w; cavity_mean, cavity_var)."""

    @abstractmethod
    def unit(self) -> Tensor:
        """The typical size of a non-zero w. Tolerances, floors and caps are relative to it."""


class Factor(Prior):
    """A prior that can learn: a built-in slab, a shared gate, or a prior beside a likelihood."""

    @abstractmethod
    def refit(
        self,
        mean: Tensor,
        var: Tensor,
        learner: Learner,
        sane: Tensor | None,
        exact: Tensor | None = None,
    ) -> tuple["Factor", Tensor]:
        """One EM step from these cavities, and (B or 1, 1) how far it moved, in nats.

        Only `sane` signals have a say in shared values. Where the support is `exact`, rho needs
        no prior.
        """


class Likelihood(ABC):
    """How each measurement y comes from x = F w + noise, if not simply as y = x.

    Subclass it as a dataclass, like a `Prior`. Its tensor fields must broadcast to (..., M). In the
    methods they and the arguments broadcast to (B, M), and every operation must be pointwise.
    """

    @abstractmethod
    def tilt(self, y: Tensor, mean: Tensor, var: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of x under p(y | x) * Normal(x; mean, var), normalised."""

    @abstractmethod
    def log_normalizer(self, y: Tensor, mean: Tensor, var: Tensor) -> Tensor:
        """The log of the integral over x of p(y | x) * Normal(x; mean, var)."""

    def possible(self, y: Tensor) -> Tensor:
        """Which entries of y can occur at all. By default all can."""
        return y == y

    def guess(self, y: Tensor) -> Tensor:
        """A rough value of x, from which `fit` starts. By default it is y."""
        return y

    def sample(self, x: Tensor) -> Tensor:
        """Draw y. Only `SparseLinearModel.sample` needs it."""
        raise NotImplementedError(f"To draw y, {type(self).__name__} needs a method sample(x).")
