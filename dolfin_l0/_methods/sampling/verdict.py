"""What the draws say, and whether they can be believed."""

from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np

from ..._backend.arrays import Floats, Mask
from ..._backend.collective import anywhere, largest, total, totals
from ..._backend.tuning import Sampling
from ..._constraint.mixtures import Band
from ..._steps.problem import Problem
from ..default.state_equation.penalty import least_share
from .draws import Draws
from .findings import Correction, Disagreement, Finding, LowPrice
from .materials import Materials


@dataclass(frozen=True)
class Verdict:
    """The statistics of draws that go by time, and then by chain. All of them are collective.

    Attributes:
        remarks: Findings on how they came about.
        stop: Why the run has ended early, if it has.
        variance: The noise's, by which f was divided. The ``price`` goes with that f.
    """

    problem: Problem
    materials: Materials
    draws: Draws
    price: float
    remarks: tuple[Finding, ...] = ()
    stop: str = ""
    variance: float = 1.0

    @cached_property
    def findings(self) -> list[Finding]:
        """All of them, with causes ahead of their effects."""
        own = [] if len(self.draws) < Sampling.CHAINS else [self.low_price, self._disagreement()]
        return [*filter(None, own), *self.remarks]

    @property
    def converged(self) -> bool:
        """Whether the run has come to its end, and nothing speaks against the draws."""
        return not (self.stop or any(finding.fatal for finding in self.findings))

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the variance, with a row for each vertex."""
        return self.draws.moments()

    @cached_property
    def unmixed(self) -> Draws:
        """The draws with their nearest levels in place of any mixtures."""
        if not self.problem.box.mixtures:
            return self.draws
        table = self.materials.values[self.materials.kinds]
        return replace(self.draws, values=np.broadcast_to(table, self.draws.values.shape))

    @cached_property
    def consensus(self) -> Floats:
        """Each vertex's median, or its most probable level with the mean's mixtures."""
        problem, box = self.problem, self.problem.given_box
        if box.levels is None:
            return self.draws.median()
        rows = self.draws.mode(self.materials.kinds)
        if not box.mixtures:
            return rows
        band = Band(problem.constraint, box, rows.ravel(), mean := self.moments[0].ravel())
        return band.vector(band.shares(mean)).reshape(rows.shape)

    @cached_property
    def doubt(self) -> Floats:
        """For each vertex, the share of the draws that differ from the consensus."""
        centre = self.problem.given_box.unmixed(self.consensus.ravel()).reshape(
            self.consensus.shape
        )
        near = self.materials.near
        return self.unmixed.mean(lambda rows: (np.abs(rows - centre) > near).any(axis=1))

    @cached_property
    def outline(self) -> Floats:
        """For each vertex, the share of the draws in which a cell of the support touches it."""
        count = len(self.draws)
        some = self.draws.chosen(np.linspace(0, count - 1, min(count, Sampling.ENOUGH)).astype(int))
        return some.mean(lambda x: self.problem.rules.beside(x.ravel()))

    @property
    def disagreement(self) -> Floats:
        """Around each vertex, the share of the variance that lies between the chains.

        Chains that mix well have the same mean. Where they hardly vary, that does not matter.
        """
        grid, (between, whole) = self.problem.grid, self._variances
        between, whole = (
            grid.around(grid.local(part)[grid.cells].sum(axis=1)) + part
            for part in (between, whole + 1 / 4)
        )
        return between / whole

    @cached_property
    def _variances(self) -> tuple[Floats, Floats]:
        """Those of the chains' means and of all draws, in units of what counts as near."""
        chains = np.arange(len(self.draws)).reshape(-1, min(len(self.draws), Sampling.CHAINS)).T
        means = np.array([self.draws.chosen(chain).mean(np.asarray) for chain in chains])
        weights = self.materials.near**-2.0
        return means.var(axis=0) @ weights, self.moments[1] @ weights

    @cached_property
    def _apart(self) -> Mask:
        """Where the chains disagree. Less counts if it is the rule, and no place's bad luck."""
        between, whole = (total(self.problem.comm, part) for part in self._variances)
        return self.disagreement > Sampling.APART / (
            2 if between > whole * Sampling.APART / 2 else 1
        )

    @property
    def undecided(self) -> bool:
        """Whether further draws may help: the chains disagree, or a few draws have most weight."""
        uneven = any(isinstance(r, Correction) and r.uneven for r in self.remarks)
        return (anywhere(self.problem.comm, self._apart) or uneven) and not self.low_price

    @cached_property
    def low_price(self) -> LowPrice | None:
        """A finding if outlines are everywhere in a part where the prior alone would melt them."""
        grid, melting = self.problem.grid, self.materials.melting
        stars = grid.around(grid.costs) * least_share(self.problem)
        cheap = (self.price * stars < melting) & (stars > 2 * grid.corners * grid.unit)
        if (count := grid.starts[-1]) <= Sampling.FEW or 5 * total(grid.comm, cheap) < count:
            return None
        melted = cheap & (self.outline > 0.4)
        if 5 * (specks := total(grid.comm, melted)) < count:
            return None
        return LowPrice(
            self.price, specks / count, 2 * melting * specks / total(grid.comm, stars[melted])
        )

    def _disagreement(self) -> Disagreement | None:
        grid, shares = self.problem.grid, self.disagreement
        if not anywhere(grid.comm, apart := self._apart):
            return None
        points = grid.V.tabulate_dof_coordinates()[: grid.n, : grid.V.mesh.geometry.dim]
        worst = points[shares == largest(grid.comm, shares)][:1].tolist()
        low = totals(grid.comm, points[apart].min(axis=0, initial=np.inf), MPI.MIN)
        high = totals(grid.comm, points[apart].max(axis=0, initial=-np.inf), MPI.MAX)
        place = tuple(grid.comm.allreduce(worst)[0])
        return Disagreement(int(total(grid.comm, apart)), place, (tuple(low), tuple(high)))
