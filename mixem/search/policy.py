"""Every tuning constant of the search with its reason, but the few in _kernels/engine/assessment.pxd.

docs/figures.md has what each heuristic buys, and bench/ablation.py measures a change to one. Work
is in rough operations for one sweep of a data set. p is the number of free parameters.
"""

import numpy as np

# Starts.

# One of each kind is enough if moves follow. Otherwise there are 8 for each component beyond the
# first, up to a limit, since the number of ways to misplace one grows with k.
STARTS, STARTS_PER_COMPONENT, MOST_STARTS = 4, 8, 32
# With no more components, and so many rows for each p^2, optima are so few that two starts will do.
# If those disagree, moves follow.
EASY_COMPONENTS, EASY_ROWS = 2, 10
TINY_WORK, TINY_STARTS = 4e4, 10  # with more components, if a sweep costs next to nothing
MULTISTART_WORK = (
    1e8  # of all starts of a set: some tens of milliseconds a sweep. It always gets two.
)
CUT_WORK = 400  # more, for a row and component under censoring
# Three steps at each of six powers. Below a half, components merge and do not part again.
ANNEALING_POWERS = np.repeat(np.geomspace(0.5, 1, 7)[:-1], 3)

# The race.

NEW_OPTIMUM = 10  # times tol, by which a run must beat the leader. Less may be the stop's error.

# Spurious optima.

NARROW_ROWS = 24  # beyond the thin ones, up to which narrowness counts in full in a choice of k

# Moves.

# A power below one perturbs the fit. Otherwise a component is merged into the others, and split off
# anew around a row that is drawn in proportion to its density to the minus `tilt`. At 1 that is the
# gradient function, which is greatest where a new component would gain most. It takes half of its
# host's rows at a `smallness` of 0, and as few as it can be estimated from at 1. With `elsewhere`,
# that row is not one of its own. The first moves are those that most often succeed, since a fit
# whose components are all clearly needed gets only a few.
MOVES = np.array([
    # power, tilt, smallness, rank of the merged component (2: each other one in turn), elsewhere
    (1, 0.0, 0.0, 0, 1),
    (1, 1.5, 0.8, 0, 0),
    (1, 0.0, 0.0, 1, 1),
    (1, 0.0, 0.5, 0, 1),
    (1, 0.3, 0.0, 2, 1),
    (1, 0.0, 0.7, 1, 0),
    (1, 1.0, 0.7, 0, 0),
    (0.12, 0, 0, 0, 0),
    (1, 0.0, 0.0, 1, 0),
    (1, 0.7, 0.5, 1, 1),
    (1, 1.0, 1.0, 0, 0),
    (1, 0.0, 0.3, 0, 0),
    (1, 0.0, 0.5, 2, 0),
    (0.05, 0, 0, 0, 0),
])  # fmt: skip
# Refitting without each component would cost k sweeps. It is left to so many, and to those that
# lose less than so much for each row of an average component: no step makes up for more.
REFITTED, WELL_APART = 3, 5.0

# Rounds of moves.

MOVES_PER_COMPONENT = 4  # beyond the first, in a first round, so that each is likely to be split
# A component's worth is the log-likelihood that it adds, over what BIC charges for it. A small data
# set gets moves for so much work over the least worth squared. That holds between these two worths,
# and above them a component is clearly needed.
CHEAP_WORK, LEAST_GAIN, CLEAR_GAIN = 5e5, 0.5, 1.5
NO_GAIN = 1e-3  # Such a component coincides with another, or is nearly empty.
# A round has at least so many moves, or is not worth its overhead. It grows by up to so many while
# nothing is found, and has at most so many, since later ones would start from a stale leader.
FEWEST_MOVES, GROWTH, MOST_MOVES = 4, 16, 64
PASS_WORK = 1e4  # the solver's own, which every iteration of a move adds to the model's
MOVES_WORK = 1e9  # of all the moves since a gain: ten races of starts
# A component is spare if without it the log-likelihood falls by less than so much for each row of
# an average one, on top of what BIC charges for up to so many parameters.
SPARE_LOSS, PENALIZED_PARAMETERS = 0.25, 20
# With p^2 / rows above RUGGED, optima abound, and the best may take one move in 200. So moves go on
# for PATIENCE times p^2 / rows first rounds, where a component's worth is less than NEEDLESS, or
# fewer than one move in SELDOM leads back to the leader.
RUGGED, PATIENCE, NEEDLESS, SELDOM = 15, 3, 0.75, 8
# That makes seeds agree only if it goes on for long, so it is left to small data sets, and bounded
# in moves and in work at some tenths of a second.
SMALL_WORK, MOST_PATIENCE, PATIENCE_WORK = 4e5, 2500, 3e8
MOVES_PER_VALUE = 4  # in the data, at most. On a dozen rows every move crawls toward a boundary.
# The best optimum may lie far from the leader, so then up to so many runners-up get moves too.
RUNNERS_UP, MOVES_PER_RUNNER_UP = 12, len(MOVES)
TIED_ROWS = 1 / 3  # for each p^2. With fewer, moves on tied data only find more ties.
NUMBERS_AT_ONCE = 1 << 18  # parameters in one race of many data sets, which bounds its memory

# Selection.

# The fit for k - 1 is split by the first k - 2 of MOVES: at least one, and at most this many.
GROWING_MOVES = 3
# The stopping rule is so cautious that this tol leaves about a thousandth.
SCREENING_TOL, SCREENING_ITERATIONS = 3.0, 60
# Optima differ more with more parameters. So the whole search may lower a screened model's
# criterion by this share of what it charges for a component, and at least by so much.
SEARCH_GAIN, LEAST_SEARCH_GAIN = 0.5, 6.0

# Large data.

# A subsample has so many rows, or so many for each column if that is more. Each component gets at
# least so many, and so many times the fewest that determine it.
SUBSAMPLE_ROWS, ROWS_PER_COLUMN, COMPONENT_ROWS, TIMES_NEEDED = 4000, 20, 100, 20
SUBSAMPLE_UNITS = 50  # for each component, where a unit has many rows
LABELLED_ROWS = 100  # of each component, that a subsample is sure to have
HUGE = 500_000  # cells, from which even a single start gains by a subsample, and by shortcuts
FEW_ROWS = 20  # of a component, below which a subsample cannot judge it, so moves go on all rows
# Its results are only starts, so so many iterations will do, and a tol of so much of one row.
SUBSAMPLE_ITERATIONS, SUBSAMPLE_TOL = 200, 0.1
FINALISTS = 3  # A subsample cannot rank optima that are within its own noise of each other.
# Above so many passes components overlap so much that the search mostly fits the subsample's noise.
# So many times the rows quarter that noise.
SLOW_PASSES, LARGER = 25, 16

# Shortcuts on huge data.

ROWS_PER_PARAMETER = 30  # give an empirical information that is right to a few percent
LONGEST_WAIT = 12  # iterations, for which one estimate of it may have to do
# Shares of the complete-data information that are added to it, at first and in the end, and the
# factor on that share after a rejected step. They bound how far its noise can mislead.
FIRST_DAMPING, LEAST_DAMPING, AFTER_REJECTION = 1e-2, 1e-3, 3.0
PLAIN_ITERATIONS = 2  # of BFGS, which are all that easy data need
TREE_COLUMNS = 3  # In more, the cells of a kd-tree are too wide to follow the likelihood.
TREE_WORK = 2500  # for a row. The tree is built once the passes so far have cost as much.
TREE_ITERATIONS = 2000  # on it, which cost about as much as some passes over all rows
