"""Every number of this strategy that was chosen by experiment, with its reason."""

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
