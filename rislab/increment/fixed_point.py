"""Anderson's acceleration of a fixed-point iteration."""

import numpy as np

from rislab.system.constants import ANDERSON_DEPTH
from rislab.system.ranks import Ranks, Vector


class Anderson:
    def __init__(self, weights: Vector, ranks: Ranks) -> None:
        """`weights` are those of the norm."""
        self._weights, self._ranks = weights, ranks
        self._images: list[Vector] = []
        self._defects: list[Vector] = []

    def next(self, estimate: Vector, image: Vector) -> Vector:
        """An iteration that runs away in one direction may: that fixed point is unstable."""
        defect = image - estimate
        if self._defects:
            last = self._defects[0]
            (growth,) = self._ranks.sum((defect - last) * last @ self._weights)
            if growth >= 0:
                self._images, self._defects = [], []
        self._images = [image, *self._images[:ANDERSON_DEPTH]]
        self._defects = [defect, *self._defects[:ANDERSON_DEPTH]]
        if len(self._images) == 1:
            return image
        changes = defect - np.array(self._defects[1:])
        products = changes * self._weights @ np.array([defect, *changes]).T
        totals = np.reshape(self._ranks.sum(*products.ravel()), products.shape)
        mix = np.linalg.lstsq(totals[:, 1:], totals[:, 0], rcond=1e-10)[0]
        return image - mix @ (image - np.array(self._images[1:]))
