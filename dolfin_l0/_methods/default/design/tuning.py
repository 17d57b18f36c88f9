"""Every number of this strategy that was chosen by experiment, with its reason."""

STEPS = 120  # of the continuation; twice as many gain nothing
SHARPNESS = (1.0, 32.0)  # of its projection, from about none to an outline of one cell
RADII = (0.7, 0.35)  # of its blur, over the members' thickness; with half, members cannot move
GREY = 0.1  # of the greyness at half-way, that may be left; else thin grey members evade K
FLIPS = 100  # offers along the outlines, for each start
FINE = 30_000  # unknowns, beyond which rounding loses less and less, and offers are fewer
TIGHT = 0.5  # pressure of K above which members may break, so that designs are also carved
FILLED = 0.8  # of K, for the outlines of a design to carve; they grow on the way
