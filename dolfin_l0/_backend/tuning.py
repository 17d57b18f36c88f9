"""The methods' numbers that were chosen by experiment, with their reasons.

Those that depend on the mesh's size are formulas, in `_steps/effort.py`.
"""

# fmt: off


class Energies:
    """The method for gradient energies."""

    RTOL = 0.05  # each solve starts from the last, so loose ones suffice
    OVERSHOOT = 1.5  # the exponent of the multiplicative update; 2 would oscillate
    MOMENTUM = 0.7  # the share of the last change of log θ that a pushed step repeats
    MOST_CONVEX_STEPS = 60  # a guard; the bound settles in far fewer
    NEAR, FAR = (0.04, 0.2)  # shortfalls of a support that is nearly right, and of one that may be torn


class Fits:
    """Piecewise constant fits, on meshes and on arrays."""

    FINE = 3.0  # the multiple of the budget at which coarsening slows down
    SURPLUS = 1.06  # annealing shortens the boundaries, so it starts above the budget
    ROUNDS = 10  # temperatures of an annealing
    SMOOTHING = (40, 8, 2)  # steps of it, for the splits of the further attempts
    VERTICES = 8000  # of a strip at least; with fewer, threads cost more than they save
    REWEIGHTINGS = 4  # each is a whole fit, and further ones gain nothing
    FEE = 30.0  # of a region, in mean misfits of a sample: what noise may gain at the most
    STEP = 20.0  # in standard deviations; a single sample that is so far off stays
    FEW = 16  # distinct steps, below which a channel without noise counts as a clean drawing
    ALIKE = 2.0  # estimates from a few dozen samples differ by nearly as much


class Inverse:
    """The method for inverse problems."""

    # The model of the Hessian
    PROBES = 160  # in a series, and modes in a preconditioner; four times as many if they are free
    MOST_PROBES = 1500  # in a run, at two solves each: about what all else costs
    MODES = 1024  # at most, since a move's cost grows with them; a Jacobian with more stays sparse
    ENTRIES = 4e7  # of U; a large mesh gets fewer modes, down to those of two series
    FINE = 0.01  # of the trace along the outlines, that may be missing
    FLAT = 0.4  # of the trace; if the first probes miss more, no affordable model replaces f itself
    SPAN = 16  # vertices along the outlines for each mode; with more, a quarter of the trace is missing
    DRIFT = 0.1  # by which the Hessian must change for a new model; below, its stiff modes follow
    STIFF = 16  # modes that follow; the others' errors are smaller by the ratio of the eigenvalues
    PASSES = 48  # of chains for a nonlinear f, after which the rounds end: each needs a new model

    # The continuation
    SMOOTHING = 0.05  # of a jump; less needs more steps, and more blurs the outlines
    SHARPNESS = (2.0, 8.0, 32.0)  # of the stages after the total variation; further ones move nothing
    PRICE_STEP = 0.25  # between stages, which a nonlinear f can still follow
    HOPEFUL = 4.0  # a goal's price over the total variation's, which loses objects that barely pay
    STAGES = 20  # of the total variation at most: twelve decades
    SLIGHT = 0.03  # a share of f's fall, or of f, that is not worth another stage
    STEPS = 45  # of L-BFGS in a stage; a third of them while the price is on its way
    MEMORY = 6  # of L-BFGS; its preconditioner is renewed as often
    NEWTON = 3  # quadratic models in a stage, at most
    TRUST = 0.3  # of a gain, by which a model may err; and of the noise's variance, that is no gain
    NEGLIGIBLE = 1e-3  # of f or of the penalty, as the gain of several steps or of a round

    # A chain's annealing
    TURNS = 24  # from hot to cold, with merges in four; half as many if it only mends a result
    SWEEPS = 12  # in a turn at most, which outweigh its overhead; as many values may follow its moves
    PAIRS = 0.6  # of the moves have a second vertex, whose change can cancel in the stiff modes
    ORDER = 9.0  # price of a region of one vertex over the temperature; outlines melt at about 3.5
    COOLING = 0.1  # the last temperature, over the first or over a typical move's cost
    STIFFNESS = 2.0  # that cost over the temperature, at first; below 0.5, objects fade away
    FIRMEST = 50.0  # times that, for objects that do; beyond, no outline moves
    SPREAD = 1.5  # between the price and those on either side of the budget
    STEERING = 1.2  # the most that the price changes in a turn
    REGIONS = 256  # whose values are fitted; their dense problem then costs about a turn
    FEE = 2.0  # of a further value, in noise variances; one that fits noise gains a half on average

    # The rounds
    WIDTHS = (1.3, 2.0)  # of the first outlines, in budgets: shrunk they survive, cut open they do not
    FIRST_PRICE = 0.15  # of the continuation's, which also paid for the shrinking of the values
    JITTER = 3.0  # the spread of the chains' temperatures and stiffnesses: no one suits all problems
    REACH = 8.0  # times the continuation's height; a deep body may be that much stronger than it seems
    REPAIRS = 6  # models in a trial at most
    HOPE = 4.0  # a trial ends once it lags the leader by this many of its last gains
    WORK = 2000  # vertices along the outlines, times the rounds in vain that end the search

    # An automatic price
    FIRM = 5.0  # for the cells around a vertex; from 8 on, spikes replace weak objects
    MARGIN = 2.0  # over log n without fees, with which noise pays for a region once in 40 runs
    FALLING = 0.75  # of the last estimate of the variance; a stage that only fits noise leaves more
    CHOICE = 2.0  # degrees of freedom for a region's place; one that fits noise has taken more
    MISSTATED = 1.2  # the factor on the variance that counts as none, beyond what chance explains

    # Mixtures
    DEPTHS = (0.2, 0.45, 1.0, 2.0, 4.0)  # of the wells in a cycle; deeper ones pin outlines to the mesh
    CYCLES = 6  # at most; further ones move outlines about, and no nearer to the truth
    MOVED = 0.03  # of the vertices along the outlines, that have to change level for another cycle
    WAVES = 9  # hats across the domain, whose means the wells leave alone; 6 to 14 do about as well
    ROUNDING = (2.0, 8.0)  # depths at which the candidates are compared, and then rounded
    FINE_STEPS = 100  # of L-BFGS in each of those stages, and in the mixtures' fit
    SOFT = 0.45  # the smoothing in that fit; with less, outlines follow the mesh's lines
    TAUT = 1.5  # its price over the automatic one; more gives better outlines only at a much higher f
    TRIES = 10  # of prices, each three times dearer or cheaper than the last
    LOWERINGS = 3  # of the price after that, for a target


class Designs:
    """The method for designs."""

    STEPS = 120  # of the continuation; twice as many gain nothing
    SHARPNESS = (1.0, 32.0)  # of its projection, from about none to an outline of one cell
    RADII = (0.7, 0.35)  # of its blur, over the members' thickness; with half, members cannot move
    GREY = 0.1  # of the greyness at half-way, that may be left; else thin grey members evade K
    FLIPS = 100  # offers along the outlines, for each start
    FINE = 30_000  # unknowns, beyond which rounding loses less and less, and offers are fewer
    TIGHT = 0.5  # pressure of K above which members may break, so that designs are also carved
    FILLED = 0.8  # of K, for the outlines of a design to carve; they grow on the way
    DEAREST = 1e3  # multiplier, if a condition cannot be met in one step
    SMOOTHING = 0.01  # of a jump, below which the total variation is rounded off


class Switches:
    """The method for lines."""

    PROBES = 192  # of the Hessian; they go through the time steps together
    SLIGHT = 3e-5  # of f, as the gain of a round that counts as in vain
    CHAINS = 8  # in a round
    TRIED = 3  # of their ends, by f itself
    STIFFER = (1.0, 0.5, 3.0, 0.2, 10.0)  # factors on a model that misleads, in turn
    ROUNDS = 40  # at most
    MOVES = 400  # in a chain, for each unknown


class Constraints:
    """Multipliers and flips."""

    ROUNDS = 7  # at most, and twice as many while no point is feasible
    SOFT = 0.02  # of the penalties, for a search; stiffer ones hide the rest of f from it
    SLIGHT = 1e-3  # of what the run has gained, for a round that is in vain
    STIFF = 10.0  # the penalty for missing a bound by its own size, over the size of f
    PATIENCE = 7  # offers
    OFFERED = 4000  # vertices in an offer, since rank 0 gets a row for each group of them
    SHIFTS = 0.5  # of the offers; with a quarter, walks end before the right one has come
    DOUBTFUL = 12  # changes whose every combination is tried
    MISS = 1e5  # the cost of missing a condition by the largest change, over the largest cost


class Targets:
    """Runs at several budgets, for a target or a price."""

    MOST_RUNS = 24  # twice what the model problem takes
    STEP = 3.0  # between budgets, while little is known
    CLOSE = 0.01  # of the support, for a target
    GAIN = 0.003  # of f + price · support, that is not worth another run


class Bounds:
    """The bound of a convex f with a state equation."""

    PROBES = 128  # for a preconditioner; up to three times as many unknowns, the whole Hessian
    GAP = 1e-9  # of f
    SMALL = 5000  # unknowns, for which a bound takes a second or so


class Solving:
    """Newton's method on a support."""

    CHEAP = 8  # iterations; multigrid costs about 20 to set up
    FRESH = 4  # iterations; GAMG's coarse matrices alone cost about 8
    SLIGHT = 0.01  # of f


class Eliminating:
    """The fit of parameters and a background."""

    DRIFT = 0.2  # of the Hessian, after which the modes are found anew
    SHORTEST = 1e-5  # of a step
    MEMORY = 12  # steps
    STEPS = 60  # of Newton's method at most
    ROUGH = 1e-3  # the tolerance of a search, at which the damping is full
    WORTH = 2.0  # the least gain for which a search calls another code; a background sets f's unit
    NEAR = 0.1  # of f, that a step gains if it is short enough to learn the curvature from
    BOLDER = 30  # the response's damping over the step's
    FUTILE = 0.3  # of f, the most that steps may promise in vain because a Jacobian is inexact
    FORCING = 10  # times the tolerance: the share of its gain so far at which a fit ends
    ITERATIONS = 40  # of CG in a step, for what the modes leave
    FAINT = 0.01  # the data's say in a mode, over the prior's, below which it need not follow
    ENTRIES, MODES = 4e6, (96, 400)  # of the modes on all ranks; their least and greatest limit
    BLEND = 0.1  # of the background's std
    BEYOND = 0.7, 0.25  # in A and M; with them, the variance at a square's sides is about right
    PROBES = 24  # for the largest modes of the variance, and as many for the rest


class Refining:
    """`adapt`."""

    RANGE = 1e-2  # of the errors that are refined together, below the typical one
    FINEST = 2.0**-16  # of the domain's width; a point or a corner would be refined without end


class Sampling:
    """`sample`."""

    # The prior on free values
    SPARE = 2  # materials beyond the best u's, so that objects of new values can appear
    FEWEST = 4  # materials, even if the best u is flat
    VALUES = 64  # of all materials at most; drawing them anew then costs about a sweep
    KNOWN = 8  # Dirichlet values that count as materials; more are a profile, which no region shares

    # Mixtures
    SHARES = 63  # from a level towards another, at most; outlines are then placed to 1 % of a cell
    MIXED = 8  # levels at most, which leave four such shares among the labels of a byte

    # The moves
    PAIRS = 8  # trades that a vertex of the outlines tries in a sweep; with few data, flips seldom pass
    FARTHEST = 4  # steps between two that trade; one of the trades has any distance
    WORK = 2.5e5  # of a walk, in vertices of the outlines times modes; it outweighs Python's overhead
    SWEEPS = 16  # in a walk at most

    # The ladders
    CHAINS = 4  # ladders; fewer agree too often by chance
    RUNGS = 4  # of each; further ones gain less than longer walks
    SPACING = 1.2  # the spread of the energy between two rungs, at which about half of the swaps pass
    EASY = 0.3  # what f charges for a typical move at the heat where the price has fallen all the way
    MELT = 1.25  # that price, over the one at which outlines melt

    # The course of a run
    EXTRAS = 1e-10  # of f, that a background and parameters may lack; they are then no longer damped
    COOLING = 2  # stages, and then
    WARMING = 4  # more, of which each has
    STEPS = 16  # pairs of rounds, and evaluates f at
    PILOTS = 4  # of each ladder's states
    LAG = 3  # spreads of the energy, by which a ladder is stuck above another
    ROUNDS = 200  # for the draws, at least
    DRAWN = 4e5  # dofs in all draws, within
    DRAWS = (400, 8000)  # draws; the larger number gives a probability to about 0.02
    RECORDS = 10  # in the time of those draws
    LONGEST = 2  # times as many draws, while the chains disagree

    # The model's errors, as standard deviations over the draws
    NEGLIGIBLE = 0.05  # this changes no probability by more than 0.01
    REFIT = 0.5  # above this, the model is fitted to the draws
    LOST = 60  # above this, the draws run away to where it means nothing, and have to be held back
    WORTH = 100  # draws of equal weight, that the weights have to leave
    TINY = 40  # dofs, up to which all rungs give draws, which cover what the model misses

    # The verdict
    APART = 0.4  # of the variance around a vertex, that may lie between the chains: R̂ is then 1.3
    NEAR = 0.2  # of the prior's standard deviation, within which two free values count as the same
    FAINT = 0.05  # the least power of the weights at which the model still resembles f
    FIELDS = 64  # of the prior, whose combinations stand for the modes that the data do not inform
    FEW = 64  # vertices, among which there is no telling regions from specks
    ENOUGH = 200  # draws, for a probability that is only looked at
