"""The tuning constants of the search for the best optimum, each with its reason.

A few more are in _kernels/engine/assessment.pxd. docs/heuristics.md shows what each heuristic buys,
and bench/ablation.py measures the effect of changing a constant.

"Work" is a rough count of arithmetic operations, by default those of one sweep (E-step) of a data
set. k is the number of components, and p is the number of free parameters.
"""

import numpy as np

# The number of starts.

# STARTS is the most starts that a data set gets if moves follow: one of each kind is then enough.
# Without moves it gets STARTS_PER_COMPONENT for each component beyond the first, since the number
# of ways to misplace a component grows with k, but no more than MOST_STARTS.
STARTS, STARTS_PER_COMPONENT, MOST_STARTS = 4, 8, 32
# With at most EASY_COMPONENTS components and more than EASY_ROWS * p^2 rows, local optima are so
# few that two starts will do. If those two disagree, moves follow.
EASY_COMPONENTS, EASY_ROWS = 2, 10
# With more than EASY_COMPONENTS components, a data set whose sweep is less work than TINY_WORK
# costs next to nothing, and gets TINY_STARTS starts.
TINY_WORK, TINY_STARTS = 4e4, 10
# MULTISTART_WORK limits the work of one sweep by all the starts of a data set together, to some
# tens of milliseconds. A data set gets two starts even if they exceed it.
MULTISTART_WORK = 1e8
# CUT_WORK is the extra work for each row and component if the data are censored or truncated.
CUT_WORK = 400
# ANNEALING_POWERS are the powers (inverse temperatures) of init="annealing": three EM steps at each
# of six powers. Below a power of one half, components merge and do not separate again.
ANNEALING_POWERS = np.repeat(np.geomspace(0.5, 1, 7)[:-1], 3)

# The multistart.

# A run must exceed the best fit so far by NEW_OPTIMUM * tol to replace it. A smaller difference may
# be only the error that the stopping rule leaves.
NEW_OPTIMUM = 10

# Spurious optima.

# In a choice of k, the penalty on a narrow component counts in full while the component has at most
# NARROW_ROWS rows more than `thin_rows_of` in assessment.py returns. Beyond that it fades.
NARROW_ROWS = 24

# Moves, which make a new start from an optimum.

# MOVES lists the moves in the order in which they are tried. Those that most often succeed come
# first, since a fit whose components are all clearly needed gets only a few. The columns are:
#
#   power      Below 1, the move is a perturbation: each row draws its component from the posterior
#              probabilities raised to this power. At 1, it is a split-and-merge move: a component
#              is merged into the others, and then split off from a host component around a seed
#              row. The other columns describe split-and-merge moves.
#   tilt       The seed row is drawn in proportion to density^(-tilt). A tilt of 1 follows the
#              gradient function, which is greatest where a new component would gain most.
#   smallness  The new component takes half of its host's rows at 0, and at 1 as few as it can be
#              estimated from.
#   rank       Which component is merged: 0 is the least needed, 1 is the next, and 2 stands for
#              each of the others in turn.
#   elsewhere  If 1, the seed row is not one of the merged component's rows.
MOVES = np.array([
    # power, tilt, smallness, rank, elsewhere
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
# Components are ranked by the log-likelihood that is lost without each. Refitting without each in
# turn would cost k sweeps, so at most the REFITTED least needed ones are refitted. Nor is any that
# loses WELL_APART or more for each row of an average component: no EM step makes up for that much.
REFITTED, WELL_APART = 3, 5.0

# Rounds of moves.

# A first round has MOVES_PER_COMPONENT moves for each component beyond the first, so that every
# component is likely to be split.
MOVES_PER_COMPONENT = 4
# A component's relative gain is the log-likelihood that it adds, divided by its BIC penalty. Let g
# be the least relative gain in a fit, or LEAST_GAIN if that is more. A small data set gets as many
# moves as a work of CHEAP_WORK / g^2 pays for. That rule holds up to g = CLEAR_GAIN, above which
# every component is clearly needed.
CHEAP_WORK, LEAST_GAIN, CLEAR_GAIN = 5e5, 0.5, 1.5
# A component with a relative gain below NO_GAIN coincides with another, or is nearly empty.
NO_GAIN = 1e-3
# A further round with fewer than FEWEST_MOVES moves is not worth its overhead. While no better
# optimum is found, rounds grow by up to GROWTH moves. A round has at most MOST_MOVES, since later
# moves would start from a best fit that is out of date.
FEWEST_MOVES, GROWTH, MOST_MOVES = 4, 16, 64
# PASS_WORK is the solver's overhead, which every iteration of a move adds to the model's work.
PASS_WORK = 1e4
# MOVES_WORK limits the work of all the moves since the last gain, to that of ten multistarts.
MOVES_WORK = 1e9
# A component is spare (hardly needed) if the log-likelihood that is lost without it is less than
# its BIC penalty plus SPARE_LOSS for each row of an average component. That penalty counts at most
# PENALIZED_PARAMETERS parameters.
SPARE_LOSS, PENALIZED_PARAMETERS = 0.25, 20
# With p^2 / rows above RUGGED, local optima abound, and only one move in 200 may reach the best. So
# the search goes on for PATIENCE * p^2 / rows times the moves of a first round, provided that some
# component's relative gain is below NEEDLESS, or that fewer than one move in SELDOM leads back to
# the best fit.
RUGGED, PATIENCE, NEEDLESS, SELDOM = 15, 3, 0.75, 8
# That extended search makes different seeds agree only if it goes on for long. So it is left to
# small data sets, whose sweep is less work than SMALL_WORK. It is limited to MOST_PATIENCE moves,
# and to a work of PATIENCE_WORK, which takes some tenths of a second.
SMALL_WORK, MOST_PATIENCE, PATIENCE_WORK = 4e5, 2500, 3e8
# The extended search also makes at most MOVES_PER_VALUE moves for each entry of the data. On a
# dozen rows, every move leads to a run that crawls toward a boundary.
MOVES_PER_VALUE = 4
# The best optimum may lie far from the best fit so far. So in a long search up to RUNNERS_UP other
# good optima get moves too: MOVES_PER_RUNNER_UP each in every round.
RUNNERS_UP, MOVES_PER_RUNNER_UP = 12, len(MOVES)
# Data with many tied values get no moves unless they have more than TIED_ROWS * p^2 rows. With
# fewer, moves only find more ties.
TIED_ROWS = 1 / 3
# A round on many data sets runs in parts, whose runs have about NUMBERS_AT_ONCE parameters in all.
# That bounds the memory.
NUMBERS_AT_ONCE = 1 << 18

# Model selection, which first screens all models with quick fits.

# Starts for k components are made by splitting the fit for k - 1 with the first k - 2 of MOVES: at
# least one, and at most GROWING_MOVES.
GROWING_MOVES = 3
# SCREENING_TOL and SCREENING_ITERATIONS are the tol and the max_iter of a screening fit. The
# stopping rule is so cautious that this tol leaves a gap of about 0.001 in log-likelihood.
SCREENING_TOL, SCREENING_ITERATIONS = 3.0, 60
# Local optima differ more with more parameters. So the full search is assumed to lower a screened
# model's criterion by up to SEARCH_GAIN times the criterion's penalty for one component, or by up
# to LEAST_SEARCH_GAIN if that is more.
SEARCH_GAIN, LEAST_SEARCH_GAIN = 0.5, 6.0

# Large data, which are searched on a subsample.

# A subsample has SUBSAMPLE_ROWS rows, or ROWS_PER_COLUMN for each column if that is more. For each
# component it has at least COMPONENT_ROWS rows, and at least TIMES_NEEDED times the fewest rows
# that determine a component.
SUBSAMPLE_ROWS, ROWS_PER_COLUMN, COMPONENT_ROWS, TIMES_NEEDED = 4000, 20, 100, 20
# If rows come in units (groups or series), a subsample has at least SUBSAMPLE_UNITS units for each
# component.
SUBSAMPLE_UNITS = 50
# A subsample is sure to include LABELLED_ROWS labelled rows of each component, if the data do.
LABELLED_ROWS = 100
# With more than HUGE entries (rows times columns), even a single start gains from a subsample, and
# from the methods of shortcuts.py.
HUGE = 500_000
# A subsample cannot assess a component that has fewer than FEW_ROWS rows, so the moves are then
# made on all rows.
FEW_ROWS = 20
# Fits to a subsample are only starts. So SUBSAMPLE_ITERATIONS iterations will do, and so will a tol
# of SUBSAMPLE_TOL times the weight of one of the subsample's rows.
SUBSAMPLE_ITERATIONS, SUBSAMPLE_TOL = 200, 0.1
# Up to FINALISTS optima go on to all rows, since a subsample cannot rank optima whose difference is
# within its sampling noise.
FINALISTS = 3
# If the best run on a subsample takes more than SLOW_PASSES passes, the components overlap so much
# that the search mostly fits sampling noise. The search is then repeated with LARGER times as many
# rows, which cuts that noise to a quarter.
SLOW_PASSES, LARGER = 25, 16

# Shortcuts on huge data: see shortcuts.py.

# ROWS_PER_PARAMETER rows for each parameter give an empirical information matrix that is accurate
# to a few percent.
ROWS_PER_PARAMETER = 30
# That matrix is used only if it can be estimated anew at least every LONGEST_WAIT iterations at an
# acceptable cost.
LONGEST_WAIT = 12
# A share of the complete-data information is added to the empirical information, which limits how
# far its noise can mislead. That share begins at FIRST_DAMPING and falls to LEAST_DAMPING. A
# rejected step multiplies it by AFTER_REJECTION.
FIRST_DAMPING, LEAST_DAMPING, AFTER_REJECTION = 1e-2, 1e-3, 3.0
# The first PLAIN_ITERATIONS iterations of BFGS use no shortcut, since easy data need no more.
PLAIN_ITERATIONS = 2
# With more than TREE_COLUMNS columns, the nodes of a k-d tree are too wide to follow the
# likelihood.
TREE_COLUMNS = 3
# TREE_WORK is the work of building the k-d tree, for each row. The tree is built once the passes so
# far have cost as much.
TREE_WORK = 2500
# A fit to the tree has at most TREE_ITERATIONS iterations, which cost about as much as a few passes
# over all rows.
TREE_ITERATIONS = 2000
