"""What `compare` returns, how it prints, and how it is logged."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from torch import Tensor

from .._interop.event_files import fresh_writer
from ..problems import nmse_db


@dataclass(frozen=True, eq=False)
class Estimate:
    """What one method says about w."""

    mean: Tensor
    variance: Tensor
    inclusion: Tensor
    log_evidence: Tensor | None  # (...) or its lower bound. A sampler has none
    seconds: float
    r_hat: float | None = None  # a sampler's worst
    # The mean of -log_evidence after some of the sweeps or steps.
    trace: dict[int, float] = field(default_factory=dict, repr=False)


class Comparison(Mapping[str, Estimate]):
    """The estimates by the names of their methods. It prints as a table."""

    def __init__(self, estimates: dict[str, Estimate], w: Tensor | None) -> None:
        self._estimates, self._w = estimates, w

    def __getitem__(self, name: str) -> Estimate:
        return self._estimates[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._estimates)

    def __len__(self) -> int:
        return len(self._estimates)

    def _figures(self, name: str) -> dict[str, float | None]:
        """One row of the table."""
        x, sampler, w = self[name], self["gibbs"], self._w
        error = off = None
        if w is not None:
            error, off = nmse_db(x.mean, w), x.inclusion - (w != 0).to(x.inclusion)
        elif x is not sampler:
            error, off = nmse_db(x.mean, sampler.mean), x.inclusion - sampler.inclusion
        wanted = sampler.variance if w is None else (x.mean - w).square()
        return {
            "error, dB": error,
            "inclusion error": None if off is None else float(off.square().mean().sqrt()),
            "variance ratio": float(x.variance.sum() / wanted.sum()),
            "log evidence": None if x.log_evidence is None else float(x.log_evidence.mean()),
            "R-hat": x.r_hat,
            "seconds": x.seconds,
        }

    def __repr__(self) -> str:
        figures = {name: self._figures(name) for name in self}
        rows = [["method", *figures["ep"]]]
        for name, row in figures.items():
            rows.append([name, *("" if x is None else f"{x:.3f}" for x in row.values())])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, ["-" * width for width in widths])
        lines = (f"| {' | '.join(map(str.rjust, row, widths))} |" for row in rows)
        reference = "the sampler" if self._w is None else "the true w"
        return "\n".join([*lines, "", f"Errors and variances are measured against {reference}."])

    def _log(self, directory: str) -> None:
        """Write one run for each method. Its last values are held to the end of the longest."""
        last = max(max(x.trace, default=1) for x in self.values())
        for name, x in self.items():
            with fresh_writer(f"{directory.rstrip('/')}/{name}") as writer:
                trace = x.trace and x.trace | {last: x.trace[max(x.trace)]}
                for step, value in trace.items():
                    writer.add_scalar("compare/free_energy", value, step)
                figures = self._figures(name)
                for tag, label in (("error_db", "error, dB"), ("seconds", "seconds")):
                    for step in (0, last) if figures[label] is not None else ():
                        writer.add_scalar(f"compare/{tag}", figures[label], step)
                if name == "ep":
                    writer.add_text("compare/table", repr(self))
