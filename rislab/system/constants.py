"""Every number that the core chooses, with its reason. None has a unit."""

# Newton's method
TOLERANCE = 1e-8  # of the forces that act: half the digits, which one more iteration would double
OWN_TOLERANCE = 1e-5  # of an unknown's own threshold, so that a strong region hides no weak one
MAX_CONTRAST = 1e6  # beyond it, that would ask for less than the strong region's rounding
ROUNDING = 16 * 2.0**-52  # of a sum of some tens of terms
MAX_ITERATIONS = 60  # thrice what a front of slip takes to cross 8,000 layers of nodes
ARMIJO = 1e-4  # the usual share of the predicted descent
MAX_HALVINGS = 30  # of a length, or doublings of a shift: nine digits, which is past TOLERANCE
LEAST_DAMPING = 1e-9  # of equilibrium fields in a shift: below TOLERANCE, so it starts unfelt
UNIT_DRIFT = 30  # by which a field's stiffness may change before it is rescaled, at a new factor
GUESS_REDUCTION = 0.03  # of a guess's imbalance in the equilibrium fields. Newton does the rest.
JUMP_REDUCTION = 0.1  # in rtol, of the driving force: the next step of the jump makes up for it
ITERATIONS_AVOIDING_SADDLES = 25  # a symmetric one repels too slowly, and is stationary after all
ROUNDING_STRIDES = (8.1, 517.3)  # in Newton steps: far apart, and in step with no grid of floats
ROUNDING_MARGIN = 8  # standard deviations, which a rough estimate of one needs
MODEL_MISFIT = 0.1  # within it, the Hessian counts as explaining a change of force

# Thresholds that follow the move
THRESHOLD_TOLERANCE = 10 * TOLERANCE  # Newton's own error must not keep their iteration going
ANDERSON_DEPTH = 4  # more rounds back are too far from linear to help
THRESHOLD_RETREAT = 8  # of an estimate from which a steep law's tangent holds a driven node

# Stable sets that are known by their projection
PUSH = (
    32  # of a node's stiffness: above any eigenvalue of the Hessian, and at little cost in digits
)
RIGID = 1e5  # of that stiffness, against a move off the flow rule: Newton gains so much a step
NUDGE = 1e-4  # of a move, over which a hardening is measured: far above a projection's error
ANY_FORCE = 1e30  # per volume: in no unit is a threshold further from 1

# Patches and fronts
FRONT_PATIENCE = 4  # layers, within which most fronts have arrived by themselves
FAINT = 1e-6  # of the residual: a node that is driven so little can wait for the next iteration
PATCH_SHARE = 0.1  # of the greatest move: what moves less is held, and the patch no more exact
SLOW_CONTRACTION = 0.2  # Newton's method contracts less only while a front is on its way

# Stability
FLAT = 1e-13  # of the diagonal: a curvature that rounding can explain counts as positive
EQUILIBRIUM_MASS = 1e-12  # next to none, so that a mode has those fields in equilibrium
NEAR = 0.02  # of the increment: a Hessian from so near changes no clear sign
FRESH_SHARE = 0.25  # of noise in a start: the last mode can hide a lower one of another symmetry
SHIFTS_BEFORE_LEAVING = 3  # more would amplify rounding near a saddle, and so part the ranks
LEAST_SHIFT = 1e-7  # of the stiffness, in the search for a definite matrix: just above TOLERANCE
STEPS_TO_ZERO = 4  # a curvature that falls so fast may have another mode overtaking it
SADDLE_MISFIT = 1 / 4  # within it, a fall along a mode is the Hessian's, and not rounding
FARTHEST_PUSH = 1e6  # of the state: a mode that shows no fall so far out has none
CUT_BY_LIMITS, BENT_BY_BALL = 0.1, 0.2  # of a push, beyond which it no longer follows its mode
TIE = 1e-6  # of the fall: two sides that differ by less are alike but for Newton's error
MAX_SADDLES = 20  # in one increment: each breaks a symmetry, and few bodies have so many
LANCZOS_VECTORS = 12  # before a restart, since each is as large as the problem
# An eigenvalue's relative error, and the iterations that it may take:
FOR_REPORT, FOR_ITERATED_REPORT = (5e-3, 60), (3e-4, 30)  # LOBPCG is slower to leave a last mode
FOR_NEW_MODE, FOR_SIGN = (1e-5, 60), (1e-6, 100)  # a start with little of the mode needs more
FOR_LEAVING = (1e-12, 300)  # the mode decides the curve, which all ranks must find alike

# The residuals' quadrature
QUADRATURE_ERROR = 0.05  # of a residual, by an estimate that holds at kinks
COSTLY_QUADRATURE_ERROR = 0.15  # where each node costs an equilibrium: that estimate is threefold
NEGLIGIBLE = 0.01  # of tol, or of a size
ENERGY_NOISE = 2e-10  # of an energy that is summed over a million cells
MAX_SPLITS, MAX_SPLITS_UNJUDGED = 64, 6  # where the residuals decide, and where they do not
NODE_REDUCTION = 1e-4  # of a node's imbalance in the equilibrium fields
CLOSE_NODE_REDUCTION = 1e-2  # the same where that is small: in a jump, or beside a settled middle
FINEST_SPACING, COARSEST_SPACING = 1 / 500, 1 / 20  # of t_end: for unknown loads, and for a ramp
LOAD_SAMPLES = 750  # so that no gap is wider than FINEST_SPACING, however they are jittered
STRAIGHT_LOAD, SMOOTH_LOAD = 1e-3, 1e-6  # of its range: between nodes, and from a quartic

# The error of a step
DEFAULT_RTOL = 1e-3
LOOSEST_READING = 4e-3  # of its range, between rows: a kink may double it, and 1% shows in a chart
STATE_SHARE = 2.5  # in rtol. A kink may double it, and a reading, which gets 1, twice over.
STATE_BESIDE_TOL = 8e-3  # of its range: I1 and I2 are blind to it in a small unit of time
SHORTEST_JUMP = 1 / 4  # of the range: a jump is measured by its own length, which is nil at first
PATH_SHARE = 1 / 2  # of √rtol, for the bend of a jump, whose path is of first order anyway
CHORD_SHARE = 1 / 1.6  # in rtol, for a reading: a slip that turns keeps a part of earlier errors
TRIAL_SHARE = 1 / 2  # of the change in the one long trial step, which overshoots where slip turns
KINK_GAINS = {1: 1, 2: 4, 4: 8}  # by degree: a kink's height over its misfit from that polynomial

# The size of the next step
SAFETY = 0.85  # on the size that would just pass
MAX_GROWTH, MAX_SHRINKAGE = 4, 8  # further off, a step says little about the next
MAX_FAILURES = 100  # of one step: each at least halves it, so no length is left to try
RUNGS = 8  # sizes change by whole rungs, so many to an octave, which rounding cannot steer

# Events
EVENT_SHARE = 1 / 5  # of rtol: of the time, to which an event is located
EVENT_BESIDE_TOL = 1e-4  # the same under tol. No bifurcation shows its two ways any closer.
EARLIEST, LONGEST_EVENT = 1e-3, 1e-2  # earlier times count as that of t_end; of the longest step
FINE = 64  # parts, where a place or a first length need only be fine beside the whole
LENGTH_OVER_SIZE = 3  # by which a slip may outrun the speed from which tau_max set its size
DEPARTURE = 8  # resolutions, after which the energy can tell the two ways of a mode apart
STRAIGHT_ON, TURNED_OFF = 0.1, 0.5  # of a rate: its change along a branch, and onto another
INSTANT = 1e-3  # of a resolution: what is rough over so short a time is discontinuous
SAME_TIME, SLIVER = 1e-12, 1e-9  # of t_end, and of a step: what the sum of many steps may round by
TIME_ROUNDING = 1e-6  # of a resolution, which is itself a small difference of two times
WIDENING = 4  # of a ball that still holds the state
ROOM = 6  # how much faster than the last step a slip may be, before the ball must widen
MAX_WIDENING = 1 / TOLERANCE  # a body that is softer than its parts by so much has no stiffness
CONCAVE = 10 * THRESHOLD_TOLERANCE  # of the forces: a slope that falls by less has not fallen
LONG_FREEZE = 16  # steps of standing time, after which a lagging state is not just catching up

# Cycles
CYCLE_EVENT_SHARE = 1 / 2  # of rtol: of the cycles so far, to which an event is located
LEAST_HIDDEN = 2  # cycles after a skip: one in which the state catches up, and one for its rate
MOST_HIDDEN = LEAST_HIDDEN + 2  # two more rates tell how fast a disturbance decays
SKIP_PANELS = 16  # between which the way of a skip is sampled, at the cost of about two steps
REPEAT_SAMPLES = 32  # of later cycles, which cost as much as a few steps
REPEAT_STRIDE = 9  # through those samples, for the few that each resolved cycle gets
REPEAT_SHARE = 1e-4  # of a load's range: a table's last digit, or the rounding of a late time
REPEAT_ROUNDING = 1e-12  # of the greatest force: what is left of those that cancel

# The error of a mesh
MESH_SHARE = 0.1  # of √rtol, for the energy: as for a crack's, the nodes grow as one over it
FIRST_STAGES = 4  # of the loads, whose elastic answers are resolved before the run
MESH_BESIDE_TOL = 1e-2  # the rtol that stands in under tol and tau

# Runs that are not to be trusted, or get nowhere
BALANCE_GAP = 10  # in rtol, of the energy turned over: twice what a probe may be off
BALANCE_BESIDE_TOL = 0.04  # the same under tol and tau, where probes are only read to 0.4%
BRIEF_WAY = 1e-3  # of the whole: over it the trapezoidal rule is exact, and rounding is all
COLLAPSE = 100.0  # no sound body loses so much of its stiffness
NO_HARDENING = 1e-3  # of the threshold, over a step that is as long as the whole way before
ENDLESS = 1e60  # of t_end: no unit makes a curve so long, and an energy has not overflowed yet
STALL_STEPS, STALL_SHARE = 2000, 2e-6  # a pace at which the run would need 1e9 steps
