"""What all kinds of misfit have in common: the arguments that state the errors."""

import math
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse

from ..._backend.arrays import Floats, unmasked
from ..._backend.collective import together
from .data import Covariance, Data
from .losses import GAUSSIAN, LOSSES, Loss


@dataclass(frozen=True, eq=False)
class Columns:
    """Patterns in the readings, each with an unknown factor that has this standard deviation."""

    name: str
    patterns: Floats
    std: Floats

    @classmethod
    def of(cls, name: str, patterns: Any, std: Any) -> "Columns | None":
        """From the user's arguments. True is one pattern of ones."""
        if patterns is None or patterns is False:
            if std is not None:
                raise ValueError(f"{name}_std is given, but {name} is not.")
            return None
        patterns = np.ones((1, 1)) if patterns is True else real(_dense(patterns), name)
        if patterns.ndim == 0:
            raise ValueError(
                f"{name} must be an array with a column for each pattern, or True for one that is "
                f"the same in all readings; got {patterns}. Its size goes to {name}_std."
            )
        patterns = patterns[:, None] if patterns.ndim == 1 else patterns
        count, std = patterns.shape[-1], real(np.inf if std is None else std, "std")
        if std.shape not in ((), (count,)) or not (std >= 0).all():
            raise ValueError(
                f"{name}_std must be a number or one for each of the {count} columns of {name}, "
                f"and not negative; got {std}."
            )
        rows = patterns.reshape(math.prod(patterns.shape[:-1]), count)
        return cls(name, rows, np.broadcast_to(std, count))

    def rows_for(self, data: Data) -> Floats:
        """With a row for each reading, and zeros where that is missing."""
        (steps, m), rows = data.values.shape, len(self.patterns)
        if rows not in (1, m, steps * m):
            every = f", or {steps * m} for all time steps" * (steps > 1)
            raise ValueError(
                f"{self.name} must have a row for each of the {m} readings{every}, and a column "
                f"for each pattern; got the shape {self.patterns.shape}."
            )
        patterns = np.tile(self.patterns, (steps * m // rows, 1))
        if not np.isfinite(patterns[data.present]).all():
            raise ValueError(f"{self.name} must be finite wherever there is a reading.")
        return np.where(data.present[:, None], patterns, 0.0)


class Misfit:
    """The distance of a model's readings from the measured ``values``.

    Each kind takes these arguments:

    * ``noise``: the readings' standard deviation. Or ``covariance``: a matrix over them.
    * ``loss``: ``"gaussian"`` for squares. ``"huber"`` and ``"student"`` resist outliers.
    * ``nuisance``: an (m, k) array G, or True for one column of ones. The model's readings get
      G a added, for the k numbers a that fit best.
    * ``gain``: likewise, but the readings are multiplied by 1 + G a.
    * ``nuisance_std``, ``gain_std``: the standard deviation of each a about zero. By default they
      are free.

    The attributes are set by `minimize`, `sample` and `evaluate`.

    Attributes:
        predicted: What the model gives in place of ``values``, without nuisance and gain.
        residuals: What is left of each reading, in units of its noise; NaN if it is missing.
        weights: About 1 for a reading that the loss trusts, and small for an outlier.
        outliers: The flat indices of the readings that the noise cannot explain.
        nuisance_values: The numbers a of ``nuisance``; ``gain_values`` has those of ``gain``.
    """

    values: Any
    noise: Any
    predicted: Floats | None = None
    residuals: Floats | None = None
    weights: Floats | None = None
    outliers: Floats | None = None
    nuisance_values: Floats | None = None
    gain_values: Floats | None = None
    _loss: Loss
    _covariance: Covariance | None
    _columns: tuple[Columns | None, Columns | None]

    def _state(
        self,
        values: ArrayLike,
        noise: ArrayLike,
        covariance: Any,
        loss: str,
        nuisance: tuple[Any, Any],
        gain: tuple[Any, Any],
    ) -> None:
        """Check the arguments as far as one rank can. A frozen subclass gets them too."""
        values, noise = real(values, "values"), real(noise, "noise")
        if np.isinf(values).any():
            raise ValueError("values must be finite; mark a missing reading with NaN.")
        if not (isinstance(loss, str) and loss in LOSSES):
            raise ValueError(f"loss must be one of {', '.join(map(repr, LOSSES))}; got {loss!r}.")
        if covariance is not None:
            if np.any(noise != 1):
                raise ValueError("Give noise or covariance, not both.")
            matrix = real(_dense(covariance), "covariance")
            covariance = Covariance(matrix, symmetric=LOSSES[loss] is not GAUSSIAN)
        columns = Columns.of("nuisance", *nuisance), Columns.of("gain", *gain)
        vars(self).update(values=values, noise=noise, _covariance=covariance)
        vars(self).update(_loss=LOSSES[loss], _columns=columns)

    def _check_ranks(self, comm: MPI.Comm) -> None:
        """Raise unless all have the same. Of large arrays, they compare sums."""
        check_same(comm, self.values, "values")
        check_same(comm, self.noise, "noise")
        if len(set(comm.allgather((type(self._loss), *map(bool, self._columns))))) > 1:
            raise ValueError("loss, nuisance or gain differs between the ranks.")
        for columns in filter(None, self._columns):
            weights = 2 + np.sin(np.arange(len(columns.patterns)))
            check_same(comm, weights @ np.abs(np.nan_to_num(columns.patterns)), columns.name)
            check_same(comm, columns.std, f"{columns.name}_std")

    @property
    def _is_quadratic(self) -> bool:
        """Whether the cost is a quadratic of the readings."""
        return self._loss is GAUSSIAN and self._columns[1] is None

    def _data(self, shape: tuple[int, ...], steps: int | None) -> Data:
        """Check the data against predictions of this shape, in each of some time steps."""
        wanted = shape if steps is None else (steps, *shape)
        values, noise = np.asarray(self.values, dtype=np.float64), self._noise_for(shape)
        if values.ndim and values.shape not in (shape, wanted):
            if np.squeeze(values).shape != tuple(n for n in wanted if n > 1):
                raise ValueError(
                    f"values has the shape {values.shape}, but the readings have {wanted}."
                )
            values = values.reshape(wanted)
        try:
            values, noise = (np.broadcast_to(a, (steps or 1, *shape)) for a in (values, noise))
        except ValueError:
            raise ValueError(
                f"noise has the shape {np.shape(self.noise)}, but the readings have {wanted}."
            ) from None
        if not ((noise > 0) | np.isnan(values)).all():
            raise ValueError("noise must be positive wherever there is a reading.")
        m, covariance = math.prod(shape), self._covariance
        data = Data(values.reshape(steps or 1, m), noise.reshape(steps or 1, m), covariance)
        if covariance is not None:
            if covariance.matrix.shape != (m, m):
                raise ValueError(
                    f"covariance must have the shape {(m, m)}; got {covariance.matrix.shape}."
                )
            data.step(0).whitened(np.zeros(m))
        return data

    def _noise_for(self, shape: tuple[int, ...]) -> Floats:
        return np.asarray(self.noise, dtype=np.float64)

    def _places_of_readings(self) -> Floats | None:
        """A row of coordinates for each sensor, if they are known."""
        return None


def real(array: ArrayLike, name: str) -> Floats:
    """As an array of floats, with NaN where it is masked."""
    array = unmasked(array)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers; its dtype is {array.dtype}.")
    return array.astype(np.float64)


def check_same(comm: MPI.Comm, array: Floats, name: str) -> None:
    """Raise on all ranks if they differ by more than rounding."""
    with together(comm):
        first = comm.bcast(array)
        size = np.abs(first[np.isfinite(first)]).max(initial=0)
        if first.shape != array.shape or not np.allclose(first, array, 0, 1e-10 * size, True):
            raise ValueError(
                f"{name} differs between the ranks. Give every rank all of them; if they are "
                "random, use one seed."
            )


def _dense(matrix: Any) -> Any:
    return matrix.toarray() if issparse(matrix) else matrix
