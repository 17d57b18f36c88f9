"""Checks, derivatives and assembly of UFL forms."""

from collections import defaultdict

import ufl
from dolfinx import fem, la
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.classes import Abs, Condition, MaxValue, MinValue, SpatialCoordinate

from .._backend.arrays import Floats
from .._backend.collective import total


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


def with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """Pin the rule that FFCx would pick, so that derivatives belong to the value computed."""
    degrees: dict[tuple[str, object], int] = defaultdict(int)
    integrals = expand_derivatives(form).integrals()
    for integral in integrals:
        if "quadrature_degree" not in integral.metadata():
            key = (integral.integral_type(), integral.subdomain_id())
            degrees[key] = max(degrees[key], estimate_total_polynomial_degree(integral.integrand()))

    tags = {i.integral_type(): i.subdomain_data() for i in integrals if i.subdomain_data()}

    def pinned(integral: ufl.Integral) -> ufl.Integral:
        degree = degrees[integral.integral_type(), integral.subdomain_id()]
        metadata = {"quadrature_degree": degree, **integral.metadata()}
        # DOLFINx 0.9 refuses a plain dx ahead of a tagged dx(1), unless both carry the tags.
        data = integral.subdomain_data() or tags.get(integral.integral_type())
        return integral.reconstruct(metadata=metadata, subdomain_data=data)

    return ufl.Form([pinned(integral) for integral in integrals])


def with_lean_quadrature(form: ufl.Form) -> ufl.Form:
    """Lower the rule of integrals with constant coefficients to the least that is exact."""

    def lean(integral: ufl.Integral) -> ufl.Integral:
        integrand, metadata = integral.integrand(), integral.metadata()
        varying = extract_coefficients(integrand) or extract_type(integrand, SpatialCoordinate)
        affine = integral.ufl_domain().is_piecewise_linear_simplex_domain()
        if varying or not affine or set(metadata) != {"quadrature_degree"}:
            return integral
        degree = min(metadata["quadrature_degree"], estimate_total_polynomial_degree(integrand))
        return integral.reconstruct(metadata={"quadrature_degree": degree})

    return ufl.Form([lean(integral) for integral in form.integrals()])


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


def scalar(form: fem.Form) -> float:
    """The value of a functional, on every rank."""
    return total(form.mesh.comm, fem.assemble_scalar(form))


def vector(form: fem.Form) -> Floats:
    """The owned entries of a linear form."""
    b = fem.assemble_vector(form)
    b.scatter_reverse(la.InsertMode.add)
    return b.array[: b.index_map.size_local * b.block_size].copy()
