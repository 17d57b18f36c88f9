"""How users state measurements: at points, or as functionals of the states."""

import logging
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.classes import Argument, FacetNormal, GeometricFacetQuantity, Restricted

from .._backend.arrays import Floats
from .._backend.collective import together
from . import forms
from .errors.stated import Misfit, check_same, real
from .locating import locate

logger = logging.getLogger("dolfin_l0")


class Measured(Misfit):
    """A misfit whose readings come from the forms' functions."""

    _shape: tuple[int, ...]
    _transform: Callable[[Floats], ArrayLike] | None = None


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
        loss: ``"gaussian"``, or ``"huber"`` or ``"student"`` against outliers.
        nuisance: An (m, k) array of patterns that may be added to the readings, or True for one
            offset. In time, all steps share its k numbers, and it may have the rows of all.
        gain: The same for patterns by which they may be multiplied.
        nuisance_std: The size of those k numbers, which are free by default; ``gain_std`` likewise.

    Attributes:
        predicted: What the model gives in place of ``values``, after `minimize` or `evaluate`. So
            are ``residuals``, ``weights``, ``outliers``, ``nuisance_values`` and ``gain_values``.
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
        loss: str = "gaussian",
        nuisance: Any = None,
        nuisance_std: ArrayLike | None = None,
        gain: Any = None,
        gain_std: ArrayLike | None = None,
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
            self.y, self.points = y, real(points, "points")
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
            self._state(values, noise, covariance, loss, (nuisance, nuisance_std), (gain, gain_std))
        check_same(mesh.comm, self.points, "points")
        self._check_ranks(mesh.comm)
        self._shape = (m, *y.ufl_shape)
        extra = self.values.ndim > len(self._shape) and self.values.size > math.prod(self._shape)
        shape = np.squeeze(self.values[0] if extra else self.values).shape
        if self.values.ndim and shape != tuple(n for n in self._shape if n > 1):
            raise ValueError(
                f"values has the shape {self.values.shape}, but the readings have {self._shape}. "
                f"With time steps, those come first: (steps, {', '.join(map(str, self._shape))})."
            )
        self._data(self._shape, len(self.values) if extra else None)
        self._places = locate(mesh, self.points)
        self.offsets = self._places.offsets
        if self.offsets.any() and mesh.comm.rank == 0:
            count, furthest = np.count_nonzero(self.offsets), self.offsets.max()
            logger.warning("%d sensors were moved onto the mesh, by up to %.3g.", count, furthest)

    def _noise_for(self, shape: tuple[int, ...]) -> Floats:
        noise = super()._noise_for(shape)
        each = noise.shape == shape[:1]  # one for each point
        return noise.reshape(noise.shape + (1,) * (len(shape) - 1)) if each else noise

    def _places_of_readings(self) -> Floats:
        return self.points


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

    The other arguments and the attributes are those of `PointData`.
    """

    def __init__(
        self,
        functionals: Any,
        values: ArrayLike,
        noise: ArrayLike = 1,
        *,
        covariance: Any = None,
        transform: Callable[[Floats], ArrayLike] | None = None,
        loss: str = "gaussian",
        nuisance: Any = None,
        nuisance_std: ArrayLike | None = None,
        gain: Any = None,
        gain_std: ArrayLike | None = None,
    ) -> None:
        self.functionals = functionals
        self._shape, self._forms = _flattened(functionals)
        if not (transform is None or callable(transform)):
            raise TypeError(f"transform must be a function of an array; got {transform!r}.")
        self._transform = transform
        comm = self._forms[0].ufl_domains()[0].ufl_cargo().comm
        with together(comm):
            self._state(values, noise, covariance, loss, (nuisance, nuisance_std), (gain, gain_std))
        self._check_ranks(comm)


def _flattened(functionals: Any) -> tuple[tuple[int, ...], list[ufl.Form]]:
    if not isinstance(functionals, list | tuple):
        forms.check_form(functionals, "Each of functionals", 0)
        return (), [functionals]
    parts = [_flattened(part) for part in functionals]
    if len({shape for shape, _ in parts}) != 1:
        raise ValueError("functionals must be a list that is not empty, or lists of equal length.")
    return (len(parts), *parts[0][0]), [form for _, part in parts for form in part]
