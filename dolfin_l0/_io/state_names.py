"""The names under which states appear in files and pictures."""

from dolfinx import fem

from .p1_copies import p1_copy


def named_states(states: list, name: str = "state") -> dict[str, fem.Function]:
    """P1 copies of functions. Each of a list, or of a mixed function's parts, gets its number."""
    fields: dict[str, fem.Function] = {}
    for k, part in enumerate(states):
        own = f"{name}_{k}" if len(states) > 1 else name
        if not isinstance(part, list) and part.function_space.ufl_element().is_mixed:
            part = [part.sub(j).collapse() for j in range(part.function_space.num_sub_spaces)]
        fields |= named_states(part, own) if isinstance(part, list) else {own: p1_copy(part, own)}
    return fields
