"""What `least_squares` gives back."""

import dataclasses

import jax
import numpy as np

from jaxdsa._problem.layout import array_module
from jaxdsa._solving.result import Result
from jaxdsa._stages.uncertainty import Uncertainty
from jaxdsa._types import Candidate, Numbers

_MOST_NAMED = 6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """A `Result` of `least_squares`, whose `fun` is the sum of the squared residuals.

    Its errors are those of the model made linear at `x`, scaled by the residuals' variance as
    those of SciPy's `curve_fit` are. A parameter that has no such error gets NaN.

    >>> import jax.numpy as jnp
    >>> from jaxdsa import least_squares
    >>> times, counts = jnp.arange(5.0), jnp.array([10.1, 6.0, 3.7, 2.2, 1.4])
    >>> decay = lambda p: p["height"] * jnp.exp(-p["rate"] * times) - counts
    >>> fit = least_squares(decay, {"height": (0, 100), "rate": (0, 5)}, max_evals=300)
    >>> fit.covariance.shape, bool(fit.at_bound["rate"]), f"{fit.x_error['rate']:.3f}"
    ((2, 2), False, '0.006')
    """

    _uncertainty: Uncertainty

    _keys = (*Result._keys, "covariance", "x_error", "undetermined", "at_bound")
    _shown = (*Result._shown[:4], "x_error", *Result._shown[4:])

    @property
    def covariance(self) -> Numbers:
        """A (D, D) matrix over the searched numbers, in the order of `jax.tree.leaves(x)`."""
        return self._uncertainty.covariance

    @property
    def x_error(self) -> Candidate:
        """The standard errors, shaped like `x`. They are 0 for what is pinned or frozen."""
        xp = array_module(self.covariance)
        return self._layout.spread_over(xp.sqrt(xp.diagonal(self.covariance, 0, -2, -1)))

    @property
    def undetermined(self) -> Candidate:
        """Flags shaped like `x`, for the parameters that the data do not determine."""
        return self._layout.spread_over(self._uncertainty.undetermined)

    @property
    def at_bound(self) -> Candidate:
        """Flags shaped like `x`, for the parameters that a bound or an inequality holds."""
        return self._layout.spread_over(self._uncertainty.at_bound)

    def _sentences(self) -> dict[str, Numbers]:
        _, undetermined, at_bound = map(np.asarray, self._uncertainty)
        return super()._sentences() | {
            f"The data give no error for {self._named(undetermined)}.": undetermined.any(axis=-1),
            f"A bound holds {self._named(at_bound)}, so there is no error.": at_bound.any(axis=-1),
        }

    def _named(self, flags: np.ndarray) -> str:
        indices = np.flatnonzero(flags.reshape(-1, flags.shape[-1]).any(axis=0)).tolist()
        names = ", ".join(map(self._layout.coordinate_name, indices[:_MOST_NAMED]))
        return names + f" and {len(indices) - _MOST_NAMED} more" * (len(indices) > _MOST_NAMED)
