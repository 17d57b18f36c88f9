"""Checks, derivatives and assembly of UFL forms."""

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh, MeshTags, meshtags
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.classes import Abs, Condition, Grad, MaxValue, MinValue
from ufl.corealg.traversal import unique_pre_traversal

from .._backend.arrays import Floats
from .._backend.collective import anywhere, total

NO_GRADIENT = (
    "u is in DG0, where UFL turns grad(u) into zero, so a gradient energy is lost. Take u from "
    '("Lagrange", 1) for that. DG0 serves data fits and state equations.'
)


def check_form(form: object, name: str, rank: int) -> None:
    """Raise unless ``form`` is a UFL form with ``rank`` arguments."""
    if not isinstance(form, ufl.Form):
        raise TypeError(
            f"{name} must be a UFL form such as `expression * ufl.dx`, not yet compiled with "
            f"fem.form; got {type(form).__name__}."
        )
    if len(form.arguments()) != rank:
        wanted = "a residual with one test function" if rank else "a functional"
        raise ValueError(
            f"{name} must be {wanted}, but it has {len(form.arguments())} test and trial "
            "functions. Write it in terms of the unknown fem.Function."
        )


def assemblable(form: ufl.Form, mesh: Mesh, name: str) -> ufl.Form:
    """The form with its tags on all measures of their type, which DOLFINx 0.9 insists on.

    Raises for what DOLFINx would get wrong, or fail on without a reason.
    """
    _check_ghosts(form, mesh, name)
    tags: dict[str, object] = {}
    for integral in form.integrals():
        kind, data = integral.integral_type(), integral.subdomain_data()
        if data is not None and tags.setdefault(kind, data) is not data:
            raise ValueError(
                f"{name} has {kind} integrals with two different subdomain_data, which DOLFINx "
                "cannot assemble. Put all their tags into one MeshTags."
            )
    return ufl.Form(
        [i.reconstruct(subdomain_data=tags.get(i.integral_type())) for i in form.integrals()]
    )


def have_common_tags(parts: list[ufl.Form]) -> bool:
    """Whether DOLFINx can assemble the sum of these forms."""
    tagged = [i for form in parts for i in form.integrals() if i.subdomain_data() is not None]
    pairs = {(i.integral_type(), id(i.subdomain_data())) for i in tagged}
    return len(pairs) == len({kind for kind, _ in pairs})


def same(a: ufl.Form, b: ufl.Form, unknowns: list[fem.Function] | None) -> bool:
    """Whether two forms have the same value on this rank, whatever the ``unknowns`` hold.

    With None for those, any function or constant may change.
    """
    if a.signature() != b.signature():
        return False
    pairs = [*zip(a.arguments(), b.arguments(), strict=True)]
    pairs += zip(a.coefficients(), b.coefficients(), strict=True)
    for U, V in ((f.ufl_function_space(), g.ufl_function_space()) for f, g in pairs):
        if U.mesh is not V.mesh or not np.array_equal(U.dofmap.list, V.dofmap.list):
            return False
    if any(
        i.subdomain_data() is not j.subdomain_data()
        for i, j in zip(a.integrals(), b.integrals(), strict=True)
        if i.subdomain_id() != "everywhere"
    ):
        return False
    data = [(f.x.array, g.x.array, f, g) for f, g in pairs[len(a.arguments()) :]]
    data += [(c.value, d.value, c, d) for c, d in zip(a.constants(), b.constants(), strict=True)]
    return all(
        f is g
        or (
            unknowns is not None
            and not any(h is f or h is g for h in unknowns)
            and np.array_equal(x, y)
        )
        for x, y, f, g in data
    )


def _check_ghosts(form: ufl.Form, mesh: Mesh, name: str) -> None:
    """Without ghost cells, DOLFINx takes the ends of each rank's intervals for the boundary."""
    measures = {(i.integral_type(), i.subdomain_id() == "everywhere") for i in form.integrals()}
    if mesh.topology.dim > 1 or measures <= {
        ("cell", True),
        ("cell", False),
        ("exterior_facet", False),
    }:
        return
    cut, ghosted = (anywhere(mesh.comm, mesh.topology.index_map(d).num_ghosts > 0) for d in (0, 1))
    if cut and not ghosted:
        raise ValueError(
            f"{name} has facet integrals, which DOLFINx gets wrong on a distributed 1-D mesh "
            "without ghost cells. Create the mesh with GhostMode.shared_facet."
        )


def with_first_tags(form: ufl.Form, mesh: Mesh) -> ufl.Form:
    """The form with its tags numbered from 0, so that those of all electrodes share their code."""
    integrals = []
    for kind in dict.fromkeys(i.integral_type() for i in form.integrals()):
        own = form.integrals_by_type(kind)
        tagged = [i for i in own if i.subdomain_id() != "everywhere"]
        data = tagged[0].subdomain_data() if tagged else None
        if not isinstance(data, MeshTags) or any(i.subdomain_data() is not data for i in tagged):
            integrals += own
            continue
        used = np.unique(np.hstack([i.subdomain_id() for i in tagged]))
        kept = np.isin(data.values, used)
        numbers = np.searchsorted(used, data.values[kept]).astype(np.int32)
        tags = meshtags(mesh, data.dim, data.indices[kept], numbers)
        for integral in own:
            if (number := integral.subdomain_id()) != "everywhere":
                number = np.searchsorted(used, number).tolist()
                number = tuple(number) if isinstance(number, list) else number
            integrals.append(integral.reconstruct(subdomain_id=number, subdomain_data=tags))
    return ufl.Form(integrals)


def derivative(form: ufl.Form, function: fem.Function) -> ufl.Form:
    """The derivative with respect to ``function``, an empty form if it vanishes."""
    if not depends(form, function):
        return ufl.Form([])
    argument = ufl.Argument(function.function_space, len(form.arguments()))
    return expand_derivatives(ufl.derivative(form, function, argument))


def depends(form: ufl.Form, *functions: fem.Function) -> bool:
    """Whether one of the functions occurs in the form."""
    return any(c is function for c in form.coefficients() for function in functions)


def has_kinks(form: ufl.Form, *functions: fem.Function) -> bool:
    """Whether a function enters a case distinction, which derivatives do not reveal."""
    return any(
        c is function
        for kind in (Abs, Condition, MaxValue, MinValue)
        for node in extract_type(form, kind)
        for c in extract_coefficients(node)
        for function in functions
    )


def sees_values(form: ufl.Form, function: fem.Function) -> bool:
    """Whether a function occurs other than through its gradient, once derivatives are expanded."""
    integrands = [integral.integrand() for integral in form.integrals()]
    nodes = (node for integrand in integrands for node in unique_pre_traversal(integrand))
    operands = (op for node in nodes if not isinstance(node, Grad) for op in node.ufl_operands)
    return any(op is function for op in (*integrands, *operands))


def scalar(form: fem.Form) -> float:
    """The value of a functional, on every rank."""
    return total(form.mesh.comm, fem.assemble_scalar(form))


def vector(form: fem.Form) -> Floats:
    """The owned entries of a linear form."""
    b = fem.assemble_vector(form)
    b.scatter_reverse(la.InsertMode.add)
    return b.array[: b.index_map.size_local * b.block_size].copy()
