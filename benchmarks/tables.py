"""The estimators on real tables, beside scikit-learn's own cross-validated models."""

from collections.abc import Callable
from itertools import islice
from typing import Any

from . import real_tables
from .harness import Rows, Run, main


def _compared(
    run: Run, targets: dict[str, str], models: dict[str, Any], score: Callable[..., float]
) -> Rows:
    yield "Table", "Rows x columns", *models, "Ours over the best peer"
    ours, *peers = models.values()
    for table in islice(real_tables.each_table(targets), 1 if run.quick else None):
        error = score(ours, table)
        theirs = [score(peer, table) for peer in peers]
        errors = [f"{x:.3f}" for x in (error, *theirs)]
        size = " x ".join(map(str, table.X.shape))
        yield table.name, size, *errors, f"{error / min(theirs):.2f}"


def regression(run: Run) -> Rows:
    """The root mean squared error on held-out rows, as a share of y's standard deviation."""
    models = real_tables.regressors()
    return _compared(run, real_tables.REGRESSIONS, models, real_tables.held_out_error)


def classification(run: Run) -> Rows:
    """The log loss on held-out rows."""
    models = real_tables.classifiers()
    return _compared(run, real_tables.CLASSIFICATIONS, models, real_tables.held_out_log_loss)


TABLES = [regression, classification]

if __name__ == "__main__":
    main(__doc__, TABLES)
