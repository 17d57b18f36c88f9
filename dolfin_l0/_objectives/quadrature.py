"""Quadrature rules for derivatives.

FFCx picks a rule for each form that it compiles. A derivative has another degree than its form,
and may lack the coefficient that set the rule, so it would be the derivative of another sum.
"""

from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_elements
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.classes import SpatialCoordinate
from ufl.utils.sorting import canonicalize_metadata

from .._backend.collective import largest
from . import forms

MISASSEMBLED = (
    "DOLFINx assembles this form wrongly: it differs from the sum of its terms, as their "
    "quadrature rules get mixed up. Give all terms on the same cells one rule."
)


def with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """Write the rule that FFCx uses for each integral into its metadata."""
    # Terms share a rule if they have the same measure: type, single tag and metadata.
    groups: dict[Any, list[ufl.Integral]] = defaultdict(list)
    for integral in expand_derivatives(form).integrals():
        tags = integral.subdomain_id()
        for tag in tags if isinstance(tags, tuple) else (tags,):
            key = (integral.integral_type(), tag, canonicalize_metadata(integral.metadata()))
            groups[key].append(integral.reconstruct(subdomain_id=tag))
    rules = [(group, _rule(group)) for group in groups.values()]
    measures = [key[:2] for key in groups if key[1] != "everywhere"]
    if len(set(measures)) < len(measures):  # DOLFINx 0.9 loses a term if UFL joins such tags
        rules = [(group, rule | {"tag": group[0].subdomain_id()}) for group, rule in rules]
    return ufl.Form([i.reconstruct(metadata=dict(rule)) for group, rule in rules for i in group])


def _rule(group: list[ufl.Integral]) -> dict[str, Any]:
    metadata = group[0].metadata()
    for element in (element for integral in group for element in extract_elements(integral)):
        if element.has_custom_quadrature:
            points, weights = element.custom_quadrature()
            custom = {"quadrature_points": points.tolist(), "quadrature_weights": weights.tolist()}
            return {**metadata, **custom, "quadrature_rule": "custom"}
    if metadata.get("quadrature_degree", -1) >= 0:
        return dict(metadata)
    degree = max(estimate_total_polynomial_degree(integral.integrand()) for integral in group)
    of_curved_cells = compute_integrand_scaling_factor(group[0])[1]
    return {**metadata, "quadrature_degree": degree + of_curved_cells}


def with_rules_apart(form: ufl.Form) -> ufl.Form:
    """The same sums, in a form that FFCx gets right if it has several rules.

    FFCx 0.9 to 0.11 take the values in a rule of one point for constants, and reuse them in the
    other rules on the same cells or facets. So such a rule gets a second point.
    """
    rules = {(i.integral_type(), canonicalize_metadata(i.metadata())) for i in form.integrals()}
    counts = Counter(kind for kind, _ in rules)
    if len(counts) == len(rules):
        return form
    integrals = with_fixed_quadrature(form).integrals()
    return ufl.Form([_widened(i) if counts[i.integral_type()] > 1 else i for i in integrals])


def _widened(integral: ufl.Integral) -> ufl.Integral:
    """The point has no weight. Facets take no such rule, but an exact one may have more points."""
    rule = integral.metadata()
    if rule.get("quadrature_rule") == "custom" or not (
        _has_one_point(integral) and _varies(integral)
    ):
        return integral
    if integral.integral_type() != "cell":
        degree = _rule([integral.reconstruct(metadata={})])["quadrature_degree"]
        return (
            integral.reconstruct(metadata={**rule, "quadrature_degree": 2})
            if degree <= 1
            else integral
        )
    (point,), weights = basix.make_quadrature(
        integral.ufl_domain().ufl_coordinate_element().cell_type, 1
    )
    points, weights = np.array([point, 0.999 * point]), np.append(weights, 0.0)
    custom = {"quadrature_points": points.tolist(), "quadrature_weights": weights.tolist()}
    return integral.reconstruct(metadata={**rule, **custom, "quadrature_rule": "custom"})


def _varies(integral: ufl.Integral) -> bool:
    """Whether anything but the test and trial functions does within a cell."""
    integrand, affine = (
        integral.integrand(),
        integral.ufl_domain().is_piecewise_linear_simplex_domain(),
    )
    return bool(
        extract_coefficients(integrand) or extract_type(integrand, SpatialCoordinate) or not affine
    )


def is_misassembled(form: ufl.Form, compile_form: Callable[[ufl.Form], fem.Form]) -> bool:
    """Whether FFCx gets the form wrong at its functions' present values.

    `with_rules_apart` cannot help a quadrature element of one point, nor an inexact rule on facets.
    """
    if len({canonicalize_metadata(integral.metadata()) for integral in form.integrals()}) < 2:
        return False
    integrals, by_rule = with_fixed_quadrature(form).integrals(), defaultdict(list)
    for integral in integrals:
        by_rule[canonicalize_metadata(integral.metadata())].append(integral)
    tags = {integral.subdomain_id() for integral in integrals} - {"everywhere"}
    if len(by_rule) < 2 or not (len(tags) > 1 or any(map(_has_one_point, integrals))):
        return False
    assemble: Any = forms.vector if form.arguments() else forms.scalar
    compiled = [compile_form(f) for f in (form, *map(ufl.Form, by_rule.values()))]
    comm, (whole, *parts) = compiled[0].mesh.comm, map(assemble, compiled)
    return largest(comm, abs(whole - sum(parts))) > 1e-11 * largest(comm, sum(map(abs, parts)))


def _has_one_point(integral: ufl.Integral) -> bool:
    rule = integral.metadata()
    if rule.get("quadrature_rule") == "custom":
        return len(rule["quadrature_weights"]) == 1
    return rule["quadrature_degree"] <= 1 and rule.get("quadrature_rule") != "vertex"


def with_lean_quadrature(form: ufl.Form) -> ufl.Form:
    """Lower the rule of integrals with constant coefficients to the least that is exact."""

    def lean(integral: ufl.Integral) -> ufl.Integral:
        integrand, metadata = integral.integrand(), integral.metadata()
        if _varies(integral) or set(metadata) != {"quadrature_degree"}:
            return integral
        degree = min(metadata["quadrature_degree"], estimate_total_polynomial_degree(integrand))
        return integral.reconstruct(metadata={"quadrature_degree": degree})

    return ufl.Form([lean(integral) for integral in form.integrals()])
