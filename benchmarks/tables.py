"""The estimators on real tables, beside scikit-learn's own cross-validated models."""

from itertools import islice
from statistics import median

from . import real_tables as real
from .harness import Rows, Run, main

TASKS = {
    "Regressor, root mean squared error": (real.REGRESSIONS, real.regressors, real.held_out_error),
    "Classifier, log loss": (real.CLASSIFICATIONS, real.classifiers, real.held_out_log_loss),
}


def estimators(run: Run) -> Rows:
    """Our error on held-out rows, over that of the best peer on the same table."""
    yield "", "Tables", "Median", "The three worst"
    for task, (targets, models, score) in TASKS.items():
        ours, *peers = models().values()
        ratios = {
            table.name: score(ours, table) / min(score(peer, table) for peer in peers)
            for table in islice(real.each_table(targets), 1 if run.quick else None)
        }
        worst = sorted(ratios, key=ratios.get, reverse=True)[:3]
        listed = "; ".join(f"{ratios[name]:.2f} on {name}" for name in worst)
        yield task, len(ratios), f"{median(ratios.values()):.2f}", listed


TABLES = [estimators]

if __name__ == "__main__":
    main(__doc__, TABLES)
