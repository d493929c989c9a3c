"""Anderson's acceleration of a fixed-point iteration."""

import numpy as np

from rislab.system.team import Team, Vector

_DEPTH = 4


class Anderson:
    def __init__(self, weights: Vector, team: Team) -> None:
        """`weights` are those of the norm."""
        self._weights, self._team = weights, team
        self._images: list[Vector] = []
        self._defects: list[Vector] = []
        self._size = np.inf

    def next(self, estimate: Vector, image: Vector) -> Vector:
        """Where the iteration moves away it is left to, since that fixed point is unstable."""
        defect = image - estimate
        (size,) = self._team.sum(defect**2 @ self._weights)
        if size >= self._size:
            self._images, self._defects = [], []
        self._size = size
        self._images = [image, *self._images[:_DEPTH]]
        self._defects = [defect, *self._defects[:_DEPTH]]
        if len(self._images) == 1:
            return image
        changes = defect - np.array(self._defects[1:])
        products = changes * self._weights @ np.array([defect, *changes]).T
        totals = np.reshape(self._team.sum(*products.ravel()), products.shape)
        mix = np.linalg.lstsq(totals[:, 1:], totals[:, 0], rcond=1e-10)[0]
        return image - mix @ (image - np.array(self._images[1:]))
