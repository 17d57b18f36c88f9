"""How users state measurements: at points, or as functionals of the states."""

import logging
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgError, cho_factor, cho_solve, solve_triangular
from scipy.sparse import csr_matrix, issparse
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.classes import Argument, FacetNormal, GeometricFacetQuantity, Restricted

from .._backend.arrays import Floats
from .._backend.collective import together
from . import forms
from .locating import locate

logger = logging.getLogger("dolfin_l0")
_MOST_BYTES = 2**28  # of a covariance's factors


class Measured:
    """Half the squared, weighted distance of some numbers from their measured ``values``.

    Attributes:
        predicted: What the model gives in place of ``values``, after `minimize` or `evaluate`.
    """

    predicted: Floats | None = None
    _shape: tuple[int, ...]
    _transform: Callable[[Floats], ArrayLike] | None = None

    def __init__(self, comm: Any, values: ArrayLike, noise: ArrayLike, covariance: Any) -> None:
        with together(comm):
            self.values = np.ma.filled(_real(values, "values"), np.nan)
            self.noise = np.ma.filled(_real(noise, "noise"), np.nan)
            if np.isinf(self.values).any():
                raise ValueError("values must be finite; mark a missing reading with NaN.")
            self._covariance = None
            if covariance is not None:
                if np.any(self.noise != 1):
                    raise ValueError("Give noise or covariance, not both.")
                dense = covariance.toarray() if issparse(covariance) else covariance
                self._covariance = _Covariance(np.asarray(_real(dense, "covariance")))
        _check_same(comm, self.values, "values")
        _check_same(comm, self.noise, "noise")

    def _weighing(self, shape: tuple[int, ...], steps: int | None) -> "Weighing":
        """Check the data against predictions of this shape, in each of some time steps."""
        wanted = shape if steps is None else (steps, *shape)
        values, noise = (np.asarray(a, dtype=np.float64) for a in (self.values, self.noise))
        if values.ndim and values.shape not in (shape, wanted):
            if np.squeeze(values).shape != tuple(n for n in wanted if n > 1):
                raise ValueError(
                    f"values has the shape {values.shape}, but the readings have {wanted}."
                )
            values = values.reshape(wanted)
        if isinstance(self, PointData) and noise.shape == shape[:1]:  # one for each point
            noise = noise.reshape(noise.shape + (1,) * (len(shape) - 1))
        try:
            values, noise = (np.broadcast_to(a, (steps or 1, *shape)) for a in (values, noise))
        except ValueError:
            raise ValueError(
                f"noise has the shape {np.shape(self.noise)}, but the readings have {wanted}."
            ) from None
        if not ((noise > 0) | np.isnan(values)).all():
            raise ValueError("noise must be positive wherever there is a reading.")
        return Weighing(values, noise, self._covariance)


class PointData(Measured):
    """The cost ½ Σ ((y(point) - value) / noise)², from sensors at any points of the mesh.

    Args:
        y: A state or u, a part of one such as ``w.sub(0)`` or ``y[1]``, or a UFL expression of
            functions on one mesh such as ``div(w)``.
        points: An array of shape (m, dimension), the same on every rank.
        values: The readings, of shape (m, *y.ufl_shape); NaN is a missing one. With time steps,
            a first axis may count the steps at which this cost applies.
        noise: The standard deviation: a number, or one for each point or reading.
        covariance: In place of ``noise``, a matrix over the flattened readings of one step.

    Attributes:
        offsets: How far each point has been moved onto the mesh, to make up for rounding: at most
            10⁻⁴ of the mesh's extent or 10⁻⁵ of its coordinates, and a tenth of the cell.

    Raises:
        ValueError: On all ranks, if a point lies further outside the mesh.
    """

    def __init__(
        self,
        y: Any,
        points: ArrayLike,
        values: ArrayLike,
        noise: ArrayLike = 1,
        *,
        covariance: Any = None,
    ) -> None:
        functions = extract_coefficients(y) if isinstance(y, ufl.core.expr.Expr) else []
        if not functions or not all(isinstance(f, fem.Function) for f in functions):
            raise TypeError(f"y must be a dolfinx.fem.Function or an expression of one; got {y!r}.")
        mesh = self._mesh = functions[0].function_space.mesh
        of_facets = (Argument, Restricted, GeometricFacetQuantity, FacetNormal)
        if (
            y.ufl_free_indices
            or any(extract_type(y, kind) for kind in of_facets)
            or any(f.function_space.mesh is not mesh for f in functions)
        ):
            raise ValueError(
                f"y = {y} has no value at a point of one mesh. For what belongs to facets or to "
                "several meshes, use Readings."
            )
        with together(mesh.comm):
            self.y, self.points = y, np.asarray(_real(points, "points"))
            if self.points.ndim == 1 and mesh.geometry.dim == 1:
                self.points = self.points[:, None]
            m, gdim = len(np.atleast_1d(self.points)), mesh.geometry.dim
            if m == 0 or self.points.shape not in ((m, gdim), (m, 3)):
                raise ValueError(
                    f"points must have the shape (m, {gdim}), with m > 0; got {self.points.shape}."
                )
            if len(bad := np.flatnonzero(~np.isfinite(self.points).all(axis=1))):
                raise ValueError(
                    f"points[{bad[0]}] = {self.points[bad[0]].tolist()} is not finite."
                )
        _check_same(mesh.comm, self.points, "points")
        super().__init__(mesh.comm, values, noise, covariance)
        self._shape = (m, *y.ufl_shape)
        extra = self.values.ndim > len(self._shape) and self.values.size > math.prod(self._shape)
        shape = np.squeeze(self.values[0] if extra else self.values).shape
        if self.values.ndim and shape != tuple(n for n in self._shape if n > 1):
            raise ValueError(
                f"values has the shape {self.values.shape}, but the readings have {self._shape}. "
                f"With time steps, those come first: (steps, {', '.join(map(str, self._shape))})."
            )
        self._weighing(self._shape, len(self.values) if extra else None)
        self._places = locate(mesh, self.points)
        self.offsets = self._places.offsets
        if self.offsets.any() and mesh.comm.rank == 0:
            count, furthest = np.count_nonzero(self.offsets), self.offsets.max()
            logger.warning("%d sensors were moved onto the mesh, by up to %.3g.", count, furthest)


class Readings(Measured):
    """The cost ½ |transform(readings) - values|², weighted by the noise.

    Args:
        functionals: UFL functionals of the states and u, such as ``y * ds(3)``, in a list or in
            lists of lists. In a list of objectives they may read the states of all.
        values: The measurements, in the shape of the lists or of what ``transform`` returns; NaN
            is a missing one. With time steps, a first axis may count the steps.
        noise: Their standard deviation: a number, or an array that broadcasts to ``values``.
        covariance: In place of ``noise``, a matrix over the flattened values of one step.
        transform: A smooth function from the array of readings to that of the values, such as
            ``np.log`` or differences between electrodes. It is differentiated numerically.
    """

    def __init__(
        self,
        functionals: Any,
        values: ArrayLike,
        noise: ArrayLike = 1,
        *,
        covariance: Any = None,
        transform: Callable[[Floats], ArrayLike] | None = None,
    ) -> None:
        self.functionals = functionals
        self._shape, self._forms = _flattened(functionals)
        if not (transform is None or callable(transform)):
            raise TypeError(f"transform must be a function of an array; got {transform!r}.")
        self._transform = transform
        comm = self._forms[0].ufl_domains()[0].ufl_cargo().comm
        super().__init__(comm, values, noise, covariance)


class Weighing:
    """The measured values of each step, and the inverse of their covariance."""

    def __init__(self, values: Floats, noise: Floats, covariance: "_Covariance | None") -> None:
        self._values, self._noise, self._covariance = values, noise, covariance
        if covariance is not None:
            m = values[0].size
            if covariance.matrix.shape != (m, m):
                raise ValueError(
                    f"covariance must have the shape {(m, m)}; got {covariance.matrix.shape}."
                )
            self.weighed(np.zeros((1, m)), 0)

    def misfit(self, predicted: Floats, step: int) -> Floats:
        """The flat differences, zero where a reading is missing."""
        values = self._values[step].ravel()
        return np.where(np.isnan(values), 0.0, predicted.ravel() - values)

    def weighed(self, rows: Floats, step: int) -> Floats:
        """The inverse covariance times each row."""
        present, result = ~np.isnan(self._values[step]).ravel(), np.zeros_like(rows)
        if self._covariance is None:
            result[:, present] = rows[:, present] / self._noise[step].ravel()[present] ** 2
        elif present.any():
            factor = self._covariance.factor(present)
            result[:, present] = cho_solve(factor, rows[:, present].T, check_finite=False).T
        return result

    def whitened(self, matrix: csr_matrix, step: int) -> Any:
        """Combinations of the matrix's rows whose errors are independent and of size one."""
        present = ~np.isnan(self._values[step]).ravel()
        if self._covariance is None:
            return matrix[present].multiply(1 / self._noise[step].ravel()[present, None]).tocsr()
        if not present.any():
            return matrix[present]
        factor = self._covariance.factor(present)[0]
        return solve_triangular(factor, matrix[present].toarray(), trans="T", check_finite=False)


class _Covariance:
    """A matrix, and its factor for each set of present readings as far as they fit the memory."""

    def __init__(self, matrix: Floats) -> None:
        self.matrix = matrix
        self._factors: dict[bytes, Any] = {}

    def factor(self, present: Floats) -> Any:
        """As `cho_factor` gives it."""
        if (key := present.tobytes()) not in self._factors:
            if len(self._factors) * self.matrix.nbytes > _MOST_BYTES:
                self._factors.popitem()  # the latest, so that the first serve the next sweep
            matrix = self.matrix[np.ix_(present, present)]
            try:
                if np.abs(matrix - matrix.T).max() > 1e-8 * np.abs(matrix).max():
                    raise LinAlgError
                self._factors[key] = cho_factor(matrix)
            except (LinAlgError, ValueError):
                raise ValueError(
                    "covariance must be finite, symmetric and positive definite."
                ) from None
        return self._factors[key]


def _flattened(functionals: Any) -> tuple[tuple[int, ...], list[ufl.Form]]:
    if not isinstance(functionals, list | tuple):
        forms.check_form(functionals, "Each of functionals", 0)
        return (), [functionals]
    parts = [_flattened(part) for part in functionals]
    if len({shape for shape, _ in parts}) != 1:
        raise ValueError("functionals must be a list that is not empty, or lists of equal length.")
    return (len(parts), *parts[0][0]), [form for _, part in parts for form in part]


def _real(array: ArrayLike, name: str) -> Floats:
    array = np.ma.asarray(array)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers; its dtype is {array.dtype}.")
    return array.astype(np.float64)


def _check_same(comm: Any, array: Floats, name: str) -> None:
    with together(comm):
        first = comm.bcast(array)
        size = np.abs(first[np.isfinite(first)]).max(initial=0)
        if first.shape != array.shape or not np.allclose(first, array, 0, 1e-10 * size, True):
            raise ValueError(
                f"{name} differs between the ranks. Give every rank all of them; if they are "
                "random, use one seed."
            )
