"""Feature spaces in which a kernel machine is a ridge-penalised linear model.

Inputs x are centred. A ``projection`` sets the distance between them: a vector scales each column, and a
matrix also rotates. Each space gives ``features`` for fitting, and makes a fit into a ``Score`` to keep.
"""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from odrl_torch.policy.kernel import Score

_REDUNDANT = 1e-5  # a landmark that the others explain but for this variance is dropped


def project(x: np.ndarray, projection: np.ndarray) -> np.ndarray:
    return x * projection if projection.ndim == 1 else x @ projection


def square_root(matrix: np.ndarray) -> np.ndarray:
    """The symmetric root of a positive semi-definite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def draw_landmarks(x: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Random points shaped by the rows' covariance. They are saved, so they must not be rows."""
    draws = np.random.default_rng(seed).standard_normal((count, x.shape[1]))
    # Drawn in a little, where they span the smooth functions best.
    return 0.7 * draws @ square_root(x.T @ x / len(x))


class LinearSpace:
    """The kernel x'x of the projected inputs."""

    def __init__(self, projection: np.ndarray) -> None:
        self.projection = projection
        self.width = 1 + len(projection)

    def features(self, x: np.ndarray) -> np.ndarray:
        return np.c_[np.ones(len(x)), x * self.projection]

    def score(self, coef: np.ndarray) -> Score:
        return Score(self.projection, None, coef[1:], float(coef[0]))

    def gradients(self, x: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """The score's gradient in x, which is the same for every row."""
        return (coef[1:] * self.projection)[None]


class GaussianSpace:
    """The Nystrom features of exp(-|x - x'|^2 / 2), for projected inputs and landmarks."""

    def __init__(self, projection: np.ndarray, landmarks: np.ndarray) -> None:
        self.projection = projection
        self.landmarks = project(landmarks, projection)
        root, order, rank, _ = lapack.dpstrf(self._kernel(self.landmarks), tol=_REDUNDANT)
        self.landmarks = self.landmarks[order[:rank] - 1]
        self.root = np.asfortranarray(np.triu(root[:rank, :rank]))
        self.width = 1 + rank

    def _kernel(self, points: np.ndarray) -> np.ndarray:
        exponent = points @ self.landmarks.T
        exponent -= (points**2).sum(axis=1, keepdims=True) / 2
        exponent -= (self.landmarks**2).sum(axis=1) / 2
        return np.exp(np.clip(exponent, -100, 0, out=exponent), out=exponent)  # subnormal numbers are slow

    def features(self, x: np.ndarray) -> np.ndarray:
        kernel = self._kernel(project(x, self.projection))
        features = np.ones((len(x), self.width))
        features[:, 1:] = solve_triangular(
            self.root, kernel.T, trans="T", overwrite_b=True, check_finite=False
        ).T
        return features

    def score(self, coef: np.ndarray) -> Score:
        weights = solve_triangular(self.root, coef[1:], check_finite=False)
        return Score(self.projection, self.landmarks, weights, float(coef[0]))

    def gradients(self, x: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """The score's gradient in x, for each row."""
        points = project(x, self.projection)
        pulls = self._kernel(points) * self.score(coef).weights
        return project(pulls @ self.landmarks - pulls.sum(axis=1, keepdims=True) * points, self.projection.T)


Space = LinearSpace | GaussianSpace


def make_space(projection: np.ndarray, landmarks: np.ndarray | None, bandwidth: float) -> Space:
    """The Gaussian kernel's space, or the linear kernel's where there are no landmarks."""
    return LinearSpace(projection) if landmarks is None else GaussianSpace(projection / bandwidth, landmarks)
