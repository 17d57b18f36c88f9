"""Products with the Gauss-Newton Hessian of readings that take no solves.

A reading of a state is O y, and its change is -O A⁻¹ B du. With the sensors' own fields A⁻ᵀOᵀ,
one solve for each sensor serves every product, and every experiment with the same A and sensors.
"""

import numpy as np
from scipy.sparse import csr_matrix, hstack, vstack

from ..._backend.arrays import Floats
from ..._backend.collective import largest, totals
from .equation import Equation
from .measured import Observed
from .symbols import owned_size

_MOST_BYTES = 2**30  # of the fields, on one rank
_PRODUCTS = (320, 160)  # to expect of a constant matrix, and of one that changes


class Sensors:
    """The distinct readings of the equations that share one matrix.

    Attributes:
        choices: For each equation and term, a matrix that picks the term's readings among them.
        cheap: Whether their fields take no more solves than one product without them.
    """

    def __init__(self, equations: list[Equation], terms: list[Observed]) -> None:
        self._matrix, comm = equations[0].matrix, equations[0].symbols.comm
        places, rows = [], []
        for k, equation in enumerate(equations):
            for j, term in enumerate(terms):
                if any(y in term.parts for y in equation.states):
                    parts = (
                        term.parts.get(y, csr_matrix((term.count, owned_size(y))))
                        for y in equation.states
                    )
                    places.append((k, j))
                    rows.append(hstack(list(parts), format="csr"))
        size = len(self._matrix.free)
        stacked = vstack([csr_matrix((0, size)), *rows], format="csr")
        keys = totals(comm, stacked @ np.random.default_rng(comm.rank).standard_normal(size))
        _, first, index = np.unique(np.append(keys, 0.0), return_index=True, return_inverse=True)
        kept = np.arange(len(first)) != index[-1]
        self._rows = stacked[first[kept]]
        picks = csr_matrix(
            (np.ones(len(keys)), (np.arange(len(keys)), index[:-1])), (len(keys), len(first))
        )
        ends = np.cumsum([0, *(part.shape[0] for part in rows)])
        self.choices = {
            p: picks[a:b][:, kept] for p, a, b in zip(places, ends, ends[1:], strict=False)
        }
        self._fits = largest(comm, 8.0 * size * kept.sum()) <= _MOST_BYTES
        self._per_product = 2 * len(equations)
        self.cheap = self._fits and kept.sum() <= self._per_product
        self._expected = _PRODUCTS[not all(equation.affine for equation in equations)]
        self.fields: Floats | None = None
        self._asked = 0

    def pay(self, products: int) -> bool:
        """Whether the fields take fewer solves than this many more products, and those to come."""
        self._asked += products
        coming = self._expected if products > 8 else 0  # a block is the start of a sketch
        worth = self._rows.shape[0] <= max(self._asked, coming) * self._per_product
        return self.fields is not None or (self._fits and worth)

    def solve(self) -> Floats:
        """The fields, one in each row."""
        if self.fields is None:
            fields = np.zeros(self._rows.shape)
            for k in range(0, len(fields), 32):
                block = self._rows[k : k + 32].toarray()
                fields[k : k + 32] = self._matrix.solve(block, adjoint=True)
            self.fields = fields
        return self.fields
