"""The estimators on the tables that scikit-learn ships, beside its own cross-validated models."""

import numpy as np
from sklearn import datasets
from sklearn.linear_model import BayesianRidge, LassoCV, LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, StratifiedKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from torch_csep.estimators import SpikeAndSlabClassifier, SpikeAndSlabRegressor

from .harness import Rows, Run, main, short


def regression(run: Run) -> Rows:
    """The root mean squared error over five folds, and the time for one fit."""
    cancer, (X, y) = datasets.load_breast_cancer().data, datasets.load_diabetes(return_X_y=True)
    tables = {
        "Diabetes, 442 x 10": (X, y),
        "With all products, 442 x 65": (PolynomialFeatures(include_bias=False).fit_transform(X), y),
        "Tumour radius, 569 x 29": (cancer[:, 1:], cancer[:, 0]),
    }
    models = {
        "`SpikeAndSlabRegressor`": SpikeAndSlabRegressor(),
        "`LassoCV`": make_pipeline(StandardScaler(), LassoCV()),
        "`BayesianRidge`": make_pipeline(StandardScaler(), BayesianRidge()),
    }
    folds = KFold(2 if run.quick else 5, shuffle=True, random_state=0)
    yield "", *models
    for name, table in list(tables.items())[: 1 if run.quick else None]:
        scores = [
            cross_validate(x, *table, cv=folds, scoring="neg_mean_squared_error")
            for x in models.values()
        ]
        yield (
            name,
            *(
                f"{(-x['test_score'].mean()) ** 0.5:.3g}, {short(1e3 * x['fit_time'].mean())} ms"
                for x in scores
            ),
        )


def classification(run: Run) -> Rows:
    """The breast cancer table, 569 x 30, over five folds."""
    X, y = datasets.load_breast_cancer(return_X_y=True)
    # The way to ask for an L1 penalty changed in scikit-learn 1.8.
    l1 = {"penalty": "l1"} if LogisticRegression().l1_ratio is None else {"l1_ratio": 1}
    penalties = {"C": np.logspace(-2, 2, 2 if run.quick else 10)}
    logistic = GridSearchCV(
        LogisticRegression(**l1, solver="liblinear"), penalties, scoring="neg_log_loss"
    )
    folds = StratifiedKFold(2 if run.quick else 5, shuffle=True, random_state=0)
    yield "", "Accuracy", "Log loss", "Seconds for one fit"
    for name, model in {
        "`SpikeAndSlabClassifier`": SpikeAndSlabClassifier(),
        "L1 logistic regression, cross-validated": make_pipeline(StandardScaler(), logistic),
    }.items():
        score = cross_validate(model, X, y, cv=folds, scoring=["accuracy", "neg_log_loss"])
        accuracy, loss = score["test_accuracy"].mean(), -score["test_neg_log_loss"].mean()
        yield name, f"{accuracy:.1%}", f"{loss:.3f}", score["fit_time"].mean()


TABLES = [regression, classification]

if __name__ == "__main__":
    main(__doc__, TABLES)
