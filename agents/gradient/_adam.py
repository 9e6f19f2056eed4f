"""Adam (Kingma and Ba, 2015), for gradients that are now and then huge."""

import math

import numpy as np

from cislunar_env._arrays import Array

_MEAN_DECAY, _SQUARE_DECAY = 0.9, 0.99
_NORM_DECAY = 0.9  # of the running mean of the gradients' norms
_LARGEST_NORM = 2.0  # of a gradient, over that mean
_FASTEST_FALL = 10  # that mean forgets any norm above this many times the last
_WARM_UPDATES = 10  # over which the learning rate rises


class Adam:
    """Changes `parameters` in place. A checkpoint stores the other three attributes."""

    def __init__(self, parameters: list[Array]) -> None:
        self.parameters = parameters
        self.moments = np.zeros((2, sum(array.size for array in parameters)))
        self.updates = 0
        self.usual_norm = math.inf

    def descend(self, gradients: list[Array], rate: float) -> None:
        """Take one step: rate m / sqrt(v), from the running means m of g and v of g^2."""
        gradient = np.concatenate([array.ravel() for array in gradients])
        gradient = np.nan_to_num(gradient, posinf=0, neginf=0)
        norm = float(np.linalg.norm(gradient.astype(float)))
        self.updates += 1
        if not norm:  # no episode could act
            return
        kept_norm = min(norm, _LARGEST_NORM * self.usual_norm)
        remembered = min(self.usual_norm, _FASTEST_FALL * kept_norm)
        self.usual_norm = kept_norm + _NORM_DECAY * (remembered - kept_norm)
        gradient = gradient * (kept_norm / norm)

        mean, square = self.moments
        mean += (1 - _MEAN_DECAY) * (gradient - mean)
        square += (1 - _SQUARE_DECAY) * (gradient**2 - square)
        unbiased_mean = mean / (1 - _MEAN_DECAY**self.updates)
        unbiased_square = square / (1 - _SQUARE_DECAY**self.updates)
        rate *= min(1, self.updates / _WARM_UPDATES)
        change = rate * unbiased_mean / (np.sqrt(unbiased_square) + 1e-12)
        for array in self.parameters:
            array -= change[: array.size].reshape(array.shape)
            change = change[array.size :]
