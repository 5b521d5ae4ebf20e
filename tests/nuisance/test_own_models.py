import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor, make_column_selector
from sklearn.compose import make_column_transformer as by_column
from sklearn.ensemble import HistGradientBoostingRegressor, StackingRegressor, VotingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LassoCV, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, LeaveOneGroupOut
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, OrdinalEncoder, StandardScaler

from odrl_torch.data.schema import Schema, as_covariates
from odrl_torch.errors import DataWarning, InputError
from odrl_torch.nuisance.columns import Tables
from odrl_torch.nuisance.estimators import Estimators
from odrl_torch.nuisance.plan import Target

pytestmark = pytest.mark.filterwarnings("error::odrl_torch.errors.ODRLWarning")

N = 180
rng = np.random.default_rng(0)
X = pd.DataFrame(
    {"region": pd.Categorical(rng.choice(["north", "south", "west"], N)), "x": rng.normal(size=N)}
)
Y = (X.x + 2 * (X.region == "south") + rng.normal(size=N)).to_numpy()
GROUPS = np.arange(N) // 6
FOLDS = GROUPS % 2
WEIGHT = np.tile([0.25, 1.75], N // 2)
NUMBERS = X[["x"]].assign(cluster=GROUPS * 1.0)


def ours(model, table=X, y=Y, weight=None, groups=None):
    target = Target("outcome", y, np.ones(N) if weight is None else weight)
    return Estimators(Tables(as_covariates(table)), groups, seed=0).out_of_fold(model, target, FOLDS)


def by_hand(model, table=X, y=Y, **metadata):
    predictions = np.empty(N)
    for test in (FOLDS == 0, FOLDS == 1):
        fitted = clone(model).fit(table[~test], y[~test], **{k: v[~test] for k, v in metadata.items()})
        chances = hasattr(fitted, "predict_proba")
        predictions[test] = (
            fitted.predict_proba(table[test])[:, 1] if chances else fitted.predict(table[test])
        )
    return predictions


def ridge_after(*steps, remainder="drop"):
    return make_pipeline(by_column(*steps, remainder=remainder), Ridge())


NAMING = ridge_after((OrdinalEncoder(), ["region"]), remainder="passthrough")


@pytest.mark.parametrize(
    "model",
    [
        NAMING,
        ridge_after((OrdinalEncoder(), [0]), ("passthrough", [1])),
        ridge_after((OneHotEncoder(), make_column_selector(dtype_exclude="number")), ("passthrough", ["x"])),
        make_pipeline(FunctionTransformer(lambda t: t[["x"]].assign(s=t["region"] == "south")), Ridge()),
        HistGradientBoostingRegressor(categorical_features=["region"], max_iter=3),
        GridSearchCV(NAMING, {"ridge__alpha": [1, 100]}, cv=2),
        StackingRegressor([("named", NAMING)], cv=2),
    ],
    ids=["name", "position", "type", "function", "native", "search", "stack"],
)
def test_a_model_written_for_the_original_columns_predicts_as_in_sklearn(model):
    np.testing.assert_allclose(ours(model), by_hand(model))


@pytest.mark.parametrize("dtype", ["object", "category", "string"])
def test_selectors_by_type_find_the_types_of_the_fit_and_of_a_saved_policy(dtype):
    table = X.assign(region=X.region.astype(dtype), visits=GROUPS, smoker=Y > 1)
    labels = (OrdinalEncoder(), make_column_selector(dtype_include=dtype))
    model = ridge_after(labels, ("passthrough", make_column_selector(dtype_include=["int64", "bool"])))
    np.testing.assert_allclose(ours(model, table), by_hand(model, table))
    saved = Schema.from_dict(as_covariates(table).schema.to_dict())
    np.testing.assert_allclose(
        ours(ridge_after(labels), saved.read(table)), by_hand(ridge_after(labels), table)
    )


def test_a_models_own_imputer_sees_the_missing_values():
    table = NUMBERS.assign(x=X.x.where(X.x < 1))
    model = make_pipeline(SimpleImputer(strategy="constant", fill_value=2), Ridge())
    np.testing.assert_allclose(ours(model, table), by_hand(model, table))


@pytest.mark.parametrize(
    "model",
    [
        Ridge(),
        ridge_after(("passthrough", ["region = south", "x"])),
        ridge_after(("passthrough", make_column_selector(pattern="^region"))),
        ridge_after(("passthrough", make_column_selector(dtype_include="number"))),
        make_pipeline(
            ColumnTransformer([("region", "passthrough", ["x"])], remainder="passthrough"), Ridge()
        ),
    ],
    ids=["plain", "name", "pattern", "type", "step named as a column"],
)
def test_a_model_written_for_encoded_columns_gets_them(model):
    encoded = pd.get_dummies(X, prefix_sep=" = ", dtype=float)
    np.testing.assert_allclose(ours(model), by_hand(model, encoded))


def test_positions_that_the_encoding_moves_draw_a_warning():
    with pytest.warns(DataWarning, match="reads 'region = south' and not 'x'"):
        ours(ridge_after(("passthrough", [1])))


def test_a_model_that_fails_on_labels_is_given_encoded_columns_with_a_warning():
    table = X.assign(region=pd.Categorical(["rare", *X.region[1:]]))
    model = ridge_after(
        (OneHotEncoder(), make_column_selector(dtype_exclude="number")), remainder="passthrough"
    )
    with pytest.warns(DataWarning, match="unknown categories"):
        np.testing.assert_allclose(ours(model, table), ours(Ridge(), table))


@pytest.mark.parametrize(("package", "name"), [("lightgbm", "LGBMRegressor"), ("xgboost", "XGBRegressor")])
def test_boosters_take_any_level_name(package, name, capfd):
    quiet = {"verbose": -1} if package == "lightgbm" else {}
    model = getattr(pytest.importorskip(package), name)(n_estimators=5, n_jobs=1, **quiet)
    awkward = X.assign(region=X.region.cat.rename_categories(["a, [<1]", "a, [>1]", 'b: "{}"']))
    np.testing.assert_allclose(ours(model, awkward, weight=WEIGHT), ours(model, weight=WEIGHT))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (StackingRegressor([("ridge", Ridge())], cv=2), Y),
        (VotingRegressor([("ridge", Ridge())]), Y),
        (TransformedTargetRegressor(Ridge()), Y),
        (GridSearchCV(Ridge(), {"alpha": [1, 100]}, cv=2), Y),
        (CalibratedClassifierCV(cv=2), (Y > 0) * 1.0),
    ],
    ids=lambda value: type(value).__name__,
)
def test_weights_reach_a_model_as_in_sklearn(model, y):
    weighted = ours(model, NUMBERS, y, WEIGHT)
    np.testing.assert_allclose(weighted, by_hand(model, NUMBERS, y, sample_weight=WEIGHT), atol=1e-5)
    assert not np.allclose(weighted, ours(model, NUMBERS, y), atol=1e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("around", "inner", "y"),
    [
        (lambda inner: StackingRegressor([("inner", inner)], cv=2), Ridge(), Y),
        (lambda inner: GridSearchCV(inner, {}, cv=2), Ridge(), Y),
        (lambda inner: CalibratedClassifierCV(inner, cv=2), LogisticRegression(), (Y > 0) * 1.0),
    ],
    ids=["stack", "search", "calibration"],
)
def test_weights_reach_a_pipeline_within_another_model(around, inner, y):
    piped = around(make_pipeline(FunctionTransformer(), inner))
    np.testing.assert_allclose(
        ours(piped, NUMBERS, y, WEIGHT), by_hand(around(inner), NUMBERS, y, sample_weight=WEIGHT)
    )


def test_a_step_that_requests_weights_gets_them():
    with config_context(enable_metadata_routing=True):
        steps = (step.set_fit_request(sample_weight=True) for step in (StandardScaler(), Ridge(50)))
        model = make_pipeline(*steps)
        np.testing.assert_allclose(
            ours(model, NUMBERS, weight=WEIGHT), by_hand(model, NUMBERS, sample_weight=WEIGHT)
        )


def test_the_member_that_takes_no_weights_is_named():
    with pytest.raises(InputError, match="KNeighborsRegressor takes none"):
        ours(VotingRegressor([("a", Ridge()), ("b", KNeighborsRegressor())]), weight=WEIGHT)


class Strict(RegressorMixin, BaseEstimator):
    """Refuses to predict a cluster that it was fitted to."""

    def fit(self, X, y, sample_weight=None):
        self.seen_ = np.asarray(X)[:, 1]
        return self

    def predict(self, X):
        if np.isin(np.asarray(X)[:, 1], self.seen_).any():
            raise RuntimeError("a cluster was split")
        return np.asarray(X)[:, 0]


def search(cv):
    return GridSearchCV(Strict(), {}, cv=cv, error_score="raise")


@pytest.mark.parametrize("table", [NUMBERS, NUMBERS.to_numpy()], ids=["frame", "array"])
@pytest.mark.parametrize(
    "model",
    [
        search(2),
        search(GroupKFold(2)),
        make_pipeline(StandardScaler(), search(LeaveOneGroupOut())),
        StackingRegressor([("strict", Strict())], cv=2),
        StackingRegressor([("s", make_pipeline(StandardScaler(), search(GroupKFold(2))))], cv=GroupKFold(2)),
    ],
    ids=["count", "splitter", "pipeline", "stack", "nested"],
)
def test_a_models_own_folds_keep_clusters_whole(model, table):
    assert np.corrcoef(ours(model, table, groups=GROUPS), X.x)[0, 1] > 0.9
    with pytest.raises(InputError, match=r"a cluster was split|'groups' parameter"):
        ours(model, table)


def test_a_grouped_lasso_gets_the_splits_of_its_splitter():
    def fitted(test):
        splits = list(GroupKFold(3).split(Y[~test], groups=GROUPS[~test]))
        return LassoCV(cv=splits).fit(NUMBERS[~test], Y[~test]).predict(NUMBERS[test])

    predictions = ours(LassoCV(cv=GroupKFold(3)), NUMBERS, groups=GROUPS)
    np.testing.assert_allclose(predictions[FOLDS == 0], fitted(FOLDS == 0))


def test_a_shuffling_splitter_is_seeded_and_the_users_model_is_untouched():
    model = StackingRegressor([("ridge", make_pipeline(Ridge()))], cv=KFold(2, shuffle=True))
    before = repr(model)
    np.testing.assert_array_equal(ours(model, weight=WEIGHT), ours(model, weight=WEIGHT))
    assert repr(model) == before


class Fragile(Ridge):
    def predict(self, X):
        if 6 in X.index:
            raise ZeroDivisionError("no luck")
        return np.zeros(len(X))


def test_a_models_own_failure_comes_back_with_the_role_and_the_fold():
    with pytest.raises(InputError, match=r"outcome \(Fragile\) failed in fold 1 .*no luck") as caught:
        ours(Fragile())
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


def test_an_arm_that_a_training_set_lacks_gets_no_probability():
    model = pytest.importorskip("xgboost").XGBClassifier(n_estimators=2, n_jobs=1)
    arm = np.where(np.arange(N) < 6, 1, 2 * (Y > 0))
    chances = Estimators(Tables(as_covariates(X)), None, 0).class_probabilities(
        model, Target("arm", arm, np.ones(N)), FOLDS
    )
    np.testing.assert_allclose(chances.sum(axis=1), 1, atol=1e-6)
    assert not chances[FOLDS == 0, 1].any()
    assert chances[FOLDS == 1, 1].all()
