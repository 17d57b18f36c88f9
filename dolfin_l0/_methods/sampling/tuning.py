"""Every number of the sampler that was chosen by experiment, with its reason."""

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
