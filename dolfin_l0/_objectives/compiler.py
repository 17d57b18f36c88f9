"""The one way from a user's form to its kernel. Its functions may live on submeshes."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices
from ufl.algorithms import extract_arguments, extract_coefficients

from .._backend.arrays import Ints
from .._backend.collective import anywhere, together
from . import forms
from .quadrature import MISASSEMBLED, is_misassembled, with_rules_apart

_ADVICE = "Pass entity_maps=[cells] to PDEConstrained, from `sub, cells, *_ = create_submesh(...)`."


class Compiler:
    """For forms of u and the states, given the user's entity ``maps``. Every call is collective."""

    def __init__(self, u: fem.Function, states: list[fem.Function], maps: list[Any]) -> None:
        self._meshes = {
            f.function_space.mesh.ufl_domain(): f.function_space.mesh for f in (*states, u)
        }
        self._maps = list({id(m): m for m in maps}.values())

    def accepted(self, form: ufl.Form, name: str) -> ufl.Form:
        """The form as DOLFINx can assemble it. Raises, with its name, if there is no such one."""
        return forms.assemblable(form, self._integration_mesh(form, name), name)

    def compiled(self, form: ufl.Form) -> fem.Form:
        """A form that was `accepted`, or a derivative of one."""
        mesh = self._meshes[form.integrals()[0].ufl_domain()]
        options = self._options(form, mesh)
        with together(mesh.comm):  # only the ranks that lack a ghost cell would fail on dS
            return fem.form(forms.with_first_tags(with_rules_apart(form), mesh), **options)

    def checked(self, form: ufl.Form, name: str) -> fem.Form:
        """The same for a form that no result's checks will look at."""
        if is_misassembled(form, self.compiled):
            raise ValueError(f"{name}: {MISASSEMBLED}")
        return self.compiled(form)

    def _integration_mesh(self, form: ufl.Form, name: str) -> Mesh:
        """The mesh of the form's measures. Raises if a function is missing on part of one."""
        domains = {integral.ufl_domain() for integral in form.integrals()}
        if len(domains) != 1 or not (self._maps or domains <= self._meshes.keys()):
            raise ValueError(
                f"{name} must be integrated over one mesh: that of a state or of u, or with "
                "entity_maps their parent. Give each measure its domain, and put costs on "
                "different meshes into a list."
            )
        if (domain := domains.pop()) not in self._meshes:
            self._meshes[domain] = Mesh(domain.ufl_cargo(), domain)
        mesh = self._meshes[domain]
        for integral in form.integrals():
            for other in self._others(integral, mesh):
                covered = self._parent_entities(other, mesh)
                if anywhere(mesh.comm, ~np.isin(_entities(integral, mesh, other), covered)):
                    raise ValueError(
                        f"{name} has a {integral.integral_type()} integral that reaches beyond the "
                        "submesh of one of its functions. Restrict its measure by a tag."
                    )
        return mesh

    def _options(self, form: ufl.Form, mesh: Mesh) -> dict[str, Any]:
        """The further arguments of `fem.form`, as this DOLFINx wants them."""
        others = self._others(form, mesh)
        if not others:
            return {}
        if not isinstance(self._maps[0], np.ndarray):
            return {"entity_maps": self._maps}
        (other,), entities = others, self._maps[0]
        layout = mesh.topology.index_map(other.topology.dim)
        inverse = np.full(layout.size_local + layout.num_ghosts, -1, dtype=np.int32)
        inverse[entities] = np.arange(len(entities))
        return {"entity_maps": {other: inverse}}

    def _others(self, form: Any, mesh: Mesh) -> list[Mesh]:
        functions = (*extract_coefficients(form), *extract_arguments(form))
        meshes = dict.fromkeys(f.ufl_function_space().mesh for f in functions)
        return [other for other in meshes if other.ufl_domain() != mesh.ufl_domain()]

    def _parent_entities(self, sub: Mesh, parent: Mesh) -> Ints:
        layout = sub.topology.index_map(sub.topology.dim)
        cells = np.arange(layout.size_local + layout.num_ghosts, dtype=np.int32)
        if self._maps and isinstance(self._maps[0], np.ndarray):
            if len(self._maps) > 1 or anywhere(sub.comm, len(self._maps[0]) != len(cells)):
                raise ValueError(
                    "With DOLFINx 0.9, a form can hold functions on one submesh only, and must be "
                    f"integrated over its parent. {_ADVICE}"
                )
            return self._maps[0]
        for entity_map in self._maps:
            ends = [getattr(entity_map, end, None) for end in ("sub_topology", "topology")]
            ends = [getattr(end, "_cpp_object", end) for end in ends]
            own, other = sub.topology._cpp_object, parent.topology._cpp_object
            if ends[0] is own and ends[1] is other:
                return entity_map.sub_topology_to_topology(cells, False)
            if ends[0] is other and ends[1] is own and entity_map.dim == sub.topology.dim:
                return np.arange(len(entity_map.sub_topology_to_topology(cells, True)))
        raise ValueError(f"u and state must be on the same mesh, or one on a submesh. {_ADVICE}")


def _entities(integral: ufl.Integral, mesh: Mesh, sub: Mesh) -> Ints:
    """The cells or facets of ``mesh`` on which an integral needs the values from ``sub``."""
    topology, kind, tags = mesh.topology, integral.integral_type(), integral.subdomain_id()
    tdim, data = topology.dim, integral.subdomain_data()
    dim = tdim if kind == "cell" else tdim - 1
    if dim > sub.topology.dim:
        return np.array([-1])
    topology.create_connectivity(tdim - 1, tdim)
    entities = np.arange(topology.index_map(dim).size_local)
    if kind != "cell":
        outer = np.isin(entities, exterior_facet_indices(topology))
        entities = entities[outer == (kind == "exterior_facet")]
    if tags != "everywhere":
        if not hasattr(data, "indices"):  # lists of entities are taken on trust
            return entities[:0]
        entities = np.intersect1d(entities, data.indices[np.isin(data.values, tags)])
    if dim == sub.topology.dim:
        return entities
    cells = topology.connectivity(dim, tdim)
    facets = np.repeat(np.arange(len(cells.offsets) - 1), np.diff(cells.offsets))
    return cells.array[np.isin(facets, entities)]
