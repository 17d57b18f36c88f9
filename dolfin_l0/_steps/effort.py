"""How much work a problem of a given size gets. Every threshold on the mesh's size is here."""

_FINE_RELAXATION = 2e-3  # the bound's accuracy where that takes few or small steps


class Effort:
    """On a coarse mesh single cells show in f, and repeats are cheap. On a fine one, neither."""

    def __init__(self, cells: int, tdim: int, quadratic: bool = True, graded: bool = False) -> None:
        # Up to this many unknowns, a factorization beats setting up multigrid.
        self.direct_unknowns = {1: 50_000, 2: 10_000, 3: 3_000}[tdim]
        # The bound's relative accuracy: tight while the steps are small factorizations.
        self.relaxation_tolerance = _FINE_RELAXATION if cells < 12_000 else 1e-2
        # From 40, up to about 40,000 cells, down to 16, as a wrong cell matters less and less.
        self.continuation_steps = int(min(max(2400 * cells**-0.385, 16), 40))
        # Where outlines have many cells to travel, the continuation has momentum, and so have this
        # many steps of the relaxation.
        self.momentum, self.pushed_steps = False, 0
        if tdim == 2 and cells > 250_000 and quadratic:
            self.momentum, self.pushed_steps = True, 3
        # As many continuations as cost one on 60,000 cells. Fewer if there are few supports to
        # try, or Newton steps to pay for; none on a line, where no band has to close.
        most = 8 if cells < 200 or not quadratic else 0 if tdim == 1 else 24
        self.restarts = min(60_000 // cells, most)
        # As many fits as cost one on 120,000 cells: with few regions, one unlucky merge shows.
        self.fit_attempts = min(max(120_000 // cells, 1), 7)
        # There f also depends most on chance, and so on the seed and on the partition. A data fit
        # then sweeps this many times as long, and spends half of its attempts on smoothed data.
        self.fit_patience = 3 if self.fit_attempts > 3 else 1
        # Gradient steps after a fit mend the lumping of the Hessian, which fades with h.
        self.fit_steps = 12 if cells < 200_000 else 3
        # Exchanges free single vertices, which on larger meshes the fit's own moves do as well.
        self.exchange_after_fit = cells < 3000
        # A round of exchanges takes four solves on the support. So on a large mesh they end at
        # gains far below the gap to the bound or, with no energy to compare with, after a few.
        self.exchange_tolerance = None if cells <= 50_000 else 3e-4
        self.exchange_rounds = 24 if cells <= 50_000 else 4
        # There, what is left of the budget is also spent at once, without solves in between.
        self.fill_passes = 1 if cells <= 50_000 else 8
        # On so few cells a misfit cannot tell noise from signal, so every gain in f counts.
        self.tiny = cells < 300
        if graded and cells > 20_000:
            # Where densities are still between 0 and 1, small cells collapse before large ones and
            # split the bands. So work moves to the relaxation, from the later stages; those cost
            # more here, since most unknowns are in the support.
            self.momentum, self.pushed_steps = True, 16
            self.restarts, self.exchange_tolerance = 0, 2e-4
        self._plane, self._graded = tdim == 2, graded

    def among_meshes(self) -> None:
        """For one mesh of an adaptive run, where the others do what restarts would."""
        self.restarts, self.exchange_tolerance = 0, 2e-4

    def after_refinement(self) -> None:
        """The relaxation goes on from the coarser mesh's, and has little left to do."""
        self.among_meshes()
        self.relaxation_tolerance = _FINE_RELAXATION
        self.momentum, self.pushed_steps = False, 0

    def near_shape(self, last: bool) -> None:
        """Few steps sharpen a support of the right shape, and fewer still if it is not the last."""
        self.momentum, self.continuation_steps = True, 10 if last else 5

    def steps_to_sharpen(self, full: float) -> int:
        """The continuation's length, if this share of K lies in cells that are over half full.

        With momentum, few steps do for bands that are there already. Those that have yet to
        narrow would collapse.
        """
        steps = self.continuation_steps
        return min(steps, 10) if self.momentum and full > 0.5 else steps

    def freezes_again(self, left: float, before: float) -> bool:
        """Whether a continuation repays a new solver, with so many of its cells left."""
        return left < 0.9 * before or not self.momentum

    def factors_band(self, unknowns: int, fill: float, ranks: int) -> bool:
        """Whether MUMPS is the fastest on a support, which is narrow and so has little fill-in.

        Below the range its overhead shows. Multigrid wins on a wide support of a uniform mesh,
        unless long rows add ``fill`` entries for each unknown; and on many ranks, which cut the
        support into bits.
        """
        most = 400_000 if self._graded or fill > 6 else 50_000
        return self._plane and ranks <= 8 and 3000 < unknowns <= most


def sweep_speed_up(support_cells: float, strips: bool = False) -> float:
    """A sweep's cost grows with the support, while its many small regions converge sooner.

    An array in ``strips`` is fitted once only, so few outlines can afford further sweeps.
    """
    least, most = (0.3, 2.6) if strips else (1, 1.8)
    return min(max(support_cells / 25_000, least), most)
