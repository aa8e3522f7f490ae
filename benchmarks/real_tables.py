"""Real tables from the packages faraway, statsmodels and scikit-learn, and the error on each."""

from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
from sklearn import datasets
from sklearn.linear_model import BayesianRidge, LassoCV, LogisticRegressionCV
from sklearn.model_selection import KFold, StratifiedKFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from torch_csep.estimators import SpikeAndSlabClassifier, SpikeAndSlabRegressor

# The package and the name of each table, and the column to predict.
REGRESSIONS = {
    "faraway.cheddar": "taste",
    "faraway.chredlin": "involact",
    "faraway.divusa": "military",
    "faraway.eco": "income",
    "faraway.families": "childHeight",
    "faraway.fat": "weight",
    "faraway.galapagos": "Species",
    "faraway.globwarm": "nhtemp",
    "faraway.hips": "faft",
    "faraway.hsb": "math",
    "faraway.jsp": "english",
    "faraway.kanga": "ramus_height",
    "faraway.leafburn": "burntime",
    "faraway.mba": "happy",
    "faraway.meatspec": "fat",
    "faraway.newhamp": "pObama",
    "faraway.ozone": "O3",
    "faraway.prostate": "lpsa",
    "faraway.sat": "math",
    "faraway.savings": "sr",
    "faraway.seatpos": "hipcenter",
    "faraway.statedata": "LifeExp",
    "faraway.swiss": "Fertility",
    "faraway.teengamb": "gamble",
    "faraway.uswages": "wage",
    "statsmodels.ccard": "AVGEXP",
    "statsmodels.elnino": "DEC",
    "statsmodels.fair": "affairs",
    "statsmodels.grunfeld": "invest",
    "statsmodels.macrodata": "unemp",
    "statsmodels.randhie": "mdvis",
    "statsmodels.scotland": "YES",
    "statsmodels.star98": "NABOVE",
    "statsmodels.statecrime": "murder",
    "sklearn.breast_cancer": "mean radius",
    "sklearn.diabetes": "target",
    "sklearn.wine": "alcohol",
}
CLASSIFICATIONS = {
    "faraway.pima": "test",
    "sklearn.breast_cancer": "target",
    "sklearn.iris": "target",
    "sklearn.wine": "target",
    "statsmodels.anes96": "vote",
}
# Longer tables are cut to a random choice of rows, and only narrow ones are given their products.
MOST_ROWS, MOST_COLUMNS_FOR_PRODUCTS = 400, 12
FOLDS = 3


@dataclass(frozen=True)
class Table:
    """Columns X, and the target y."""

    name: str
    X: np.ndarray
    y: np.ndarray

    def with_products(self) -> "Table":
        """With the squares of all columns, and the products of all pairs."""
        products = PolynomialFeatures(2, include_bias=False).fit_transform(self.X)
        return Table(f"{self.name}, with products", products, self.y)


def load(name: str, target: str) -> Table:
    """The complete rows and the numeric columns of a table."""
    package, table = name.split(".")
    if package == "faraway":
        frame = import_module(f"faraway.datasets.{table}").load()
    elif package == "statsmodels":
        frame = import_module(f"statsmodels.datasets.{table}").load_pandas().data
    else:
        frame = getattr(datasets, f"load_{table}")(as_frame=True).frame
    frame = frame.dropna().select_dtypes("number")
    frame = frame.sample(min(len(frame), MOST_ROWS), random_state=0)
    return Table(table, frame.drop(columns=target).to_numpy(float), frame[target].to_numpy(float))


def each_table(targets: dict[str, str]) -> Iterator[Table]:
    """Each table as it comes, and then with its products if it is narrow."""
    for name, target in targets.items():
        table = load(name, target)
        yield table
        if table.X.shape[1] <= MOST_COLUMNS_FOR_PRODUCTS:
            yield table.with_products()


def regressors() -> dict[str, Any]:
    """Ours, and then its peers."""
    return {
        "`SpikeAndSlabRegressor`": SpikeAndSlabRegressor(),
        "`LassoCV`": make_pipeline(StandardScaler(), LassoCV()),
        "`BayesianRidge`": make_pipeline(StandardScaler(), BayesianRidge()),
    }


def classifiers() -> dict[str, Any]:
    """Ours, and then its peer."""
    logistic = LogisticRegressionCV(scoring="neg_log_loss", max_iter=1000)
    return {
        "`SpikeAndSlabClassifier`": SpikeAndSlabClassifier(),
        "`LogisticRegressionCV`": make_pipeline(StandardScaler(), logistic),
    }


def held_out_error(model: Any, table: Table, seed: int = 0) -> float:
    """The root mean squared error on held-out rows, as a share of y's standard deviation."""
    folds = KFold(FOLDS, shuffle=True, random_state=seed)
    predicted = cross_val_predict(model, table.X, table.y, cv=folds)
    return float(np.sqrt(np.mean((predicted - table.y) ** 2)) / table.y.std())


def held_out_log_loss(model: Any, table: Table, seed: int = 0) -> float:
    """The mean of -log P(label) on held-out rows."""
    folds = StratifiedKFold(FOLDS, shuffle=True, random_state=seed)
    labels = np.unique(table.y, return_inverse=True)[1]
    chances = cross_val_predict(model, table.X, labels, cv=folds, method="predict_proba")
    return float(-np.log(chances[np.arange(len(labels)), labels]).mean())
