"""Look inside a user's sklearn estimator, which may nest pipelines, stacks and searches to any depth."""

from collections.abc import Iterator, Mapping
from typing import Any

from sklearn.frozen import FrozenEstimator


def settings_of(value: Any) -> Iterator[Any]:
    """``value`` and every setting within it: estimators, splitters, column names and the rest."""
    yield value
    if isinstance(value, Mapping):
        children = [*value.keys(), *value.values()]
    elif isinstance(value, list | tuple):
        children = list(value)
    elif is_estimator(value) and not isinstance(value, FrozenEstimator):  # a clone shares what is frozen
        children = list(value.get_params(deep=False).values())
    else:
        children = []
    for child in children:
        yield from settings_of(child)


def estimators_in(model: Any) -> list[Any]:
    """``model`` and the estimators within it, those that a search would try included."""
    return [part for part in settings_of(model) if is_estimator(part)]


def is_estimator(value: Any) -> bool:
    """Whether this is an object with sklearn's parameters."""
    return hasattr(value, "get_params") and not isinstance(value, type)


def package_of(value: Any) -> str:
    """The package that defines an object's class, such as "sklearn"."""
    return type(value).__module__.partition(".")[0]
