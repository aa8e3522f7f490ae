"""The Gaussian half of a sweep: the one interface behind which all linear algebra stands."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from ..problem import Normals

# What tied sweeps reach in float32.
COARSE_TOL = 1e-4


@dataclass(frozen=True)
class Response:
    """What the measurements say, given sites N(a, d) and C = F diag(d) F' + noise."""

    score: Tensor  # (B, N) F' C^-1 (y - F a), the slope of the log evidence in a
    cavity_var: Tensor  # (B, N or 1) 1 / (f_i' C^-1 f_i) - d_i, not yet kept within limits
    log_evidence: Tensor | None  # (B, 1) log N(y; F a, C), unless the form was told to skip it
    inexactness: Tensor | None = None  # (B, 1) what an iterative solve left undone
    solved: Tensor | None = None  # (B, M) C^-1 (y - F a), from the form of an operator


class Form(ABC):
    """One way to combine Gaussian sites with the measurements. Subclasses are dataclasses."""

    # The least site variance, over the squared unit. It bounds the condition number of C.
    floor: ClassVar[float] = 1e-12
    # With less damping than this, its sweeps swing, or lock in a wrong support.
    least_damping: ClassVar[float] = 0.2
    # The tightest tolerance that its sweeps reach in float32, with room to spare.
    single_tol: ClassVar[float] = math.inf
    # Whether its sweeps must not branch on data, at any precision.
    branchless: ClassVar[bool] = False

    @abstractmethod
    def respond(self, sites: Normals, noise_var: Tensor) -> Response:
        """Condition the sites on the measurements."""

    def hold(self, sites: Normals, noise_var: Tensor) -> "Form":
        """A form that may be quicker for these site variances, and valid only for them."""
        return self

    def span(self, noise_var: Tensor) -> Tensor | None:
        """(B, N or 1) about the squared w with which one column alone would be as large as y."""
        return None

    def expand(self, cavity_var: Tensor) -> Tensor:
        """The variance of each coordinate, if the form keeps its own in other units."""
        return cavity_var

    def pool(self, var: Tensor) -> Tensor:
        """The nearest variances that this form's sites can express."""
        return var

    def pool_cavity(self, var: Tensor) -> Tensor:
        """The nearest cavity variances that this form could have given."""
        return self.pool(var)

    def match(self, var: Tensor, cavity_var: Tensor) -> Tensor:
        """The nearest marginal variances that this form's sites can give to these cavities."""
        return self.pool(var)


class Direct(Form):
    """A form on y itself, under Gaussian noise."""

    @abstractmethod
    def misfit(self, w: Tensor) -> Tensor:
        """(B, 1) the squared norm of y - F w."""

    @property
    @abstractmethod
    def count(self) -> Tensor:
        """(B or 1, 1) the number of measurements."""


class Invertible(Direct):
    """One that can also solve with C."""

    @abstractmethod
    def explain(self, w: Tensor, noise: Tensor, site_var: Tensor, noise_var: Tensor) -> Tensor:
        """diag(d) F' C^-1 (F w + noise), for (B, S, N) `w` and standard (B, S, R) `noise`."""

    @property
    @abstractmethod
    def size(self) -> int:
        """R, the number of measurements that the form works with."""
