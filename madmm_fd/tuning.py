"""Every number that was chosen for speed or robustness, with its reason.

None is an option, and any may change in a release. A *reduction* is the share of its error that a
solve may leave. The *cost ratio* is α/‖S‖², and a problem gets harder as that falls.
"""


class Sizes:
    """In unknowns. A dictionary has an entry for each dimension of the mesh."""

    # Up to this a factorisation costs less than a multigrid cycle's overhead.
    small = {1: 20_000, 2: 5_000, 3: 2_500}
    # Beyond these, algebraic multigrid costs less than a factorisation: for one field, for a
    # mixed state, for a cost in J, and for the coarsest mesh of a ControlProblem.
    algebraic = {1: 20_000_000, 2: 30_000, 3: 5_000}
    blocks = {1: 20_000_000, 2: 500_000, 3: 20_000}
    algebraic_cost = {1: 20_000_000, 2: 3_000, 3: 1_500}
    algebraic_coupled = {1: 10_000_000, 2: 20_000, 3: 4_000}
    # Unless the user asks, memory allows no larger factorisation: of a state operator, of a
    # ControlProblem's coupled system, of its optimality system, and of that of all time steps.
    direct = {1: 20_000_000, 2: 2_500_000, 3: 200_000}
    direct_coupled = {1: 10_000_000, 2: 1_100_000, 3: 100_000}
    direct_optimality = {1: 10_000_000, 2: 600_000, 3: 70_000}
    direct_over_time = {1: 200_000, 2: 20_000, 3: 8_000}
    # Up to this, the hundreds of solves for a prior's model or a posterior repay a factorisation.
    direct_prior = {1: 20_000_000, 2: 1_100_000, 3: 80_000}
    # With a prior, a model with rows at nodes is written out, for at most so many controls.
    prior_with_rows = 2500
    # With constraints at nodes, multigrid solves the optimality system from the first size on, and
    # factorises it at the second.
    cycle_from, cycle_down_to = {1: 20_000_000, 2: 3_000, 3: 1_000}, {1: 5_000, 2: 1_200, 3: 800}
    # An optimality system costs as much to factorise as a state operator this many times larger.
    optimality_weight = 6
    # Factors that are kept beside others may have this share of the largest size.
    kept_share = 1 / 8
    # In all steps together, for a model to keep the factors of an operator that changes.
    kept_factors = 1_000_000
    # Up to these PETSc factorises about as fast as MUMPS, and substitutes twice as fast.
    unpivoted, unpivoted_optimality = {1: 100_000, 2: 100_000, 3: 4_000}, 6_000
    # Up to this, in all steps, the copies of a matrix are joined to save a call for each.
    joined_copies = 50_000
    # The first model mesh is the finest with at most this many unknowns, or this share of all.
    first_model, first_model_over_time, first_model_share = 1200, 300, 1 / 50
    # The algebraic coarse space that is factorised for a first estimate of the curvature.
    coarse_space = {1: 10_000, 2: 10_000, 3: 8_000}
    # The same where each product is a sweep through many links.
    coarse_space_over_links = 2500
    # So many numbers without a cost get their exact Hessian, since nothing else bounds their error.
    few_numbers = 10
    # A Hessian is written out for at most so many controls, and entries of the state's derivative.
    dense_controls, dense_entries = 1000, 1e8
    # That is the quicker way from this size on, if the state has so many unknowns for each control.
    dense_from, dense_states_a_control = {1: 100_000, 2: 30_000, 3: 1_500}, 5
    # Below this, a ControlProblem's cycle is all overhead.
    coarsest_vertices = 1500
    # A larger solver of a ControlProblem is dropped once a finer mesh is reached. It is quick to
    # set up beside its work, and its vectors are most of a solve's memory.
    kept_vertices = 20_000
    # ‖S‖ is measured on a mesh with at least this many, and by a factorisation up to that many.
    norm_from, norm_direct = 200, 20_000


class Bytes:
    """Measured peaks, for each unknown in each time step or experiment."""

    # Of the state, and of a control. One on facets is short while it is sought, and whole in the
    # result's Functions.
    state, control, control_on_facets = 140, 420, 32
    # Of a series, and of a state whose bounds call for a factorisation of all steps.
    datum, bounded_state = 24, 2000
    # Of the mesh that supplies the model, which is assembled for all steps.
    model = 1500
    # Of a control, in a coarse space's own load for that step.
    coarse_load = 60
    # The Python objects of one step of a result.
    step = 30_000


class Resuming:
    # A checkpoint is written again once its last writing is this share of the time since.
    writing_share = 0.02
    # The relative change that makes another problem: of a number, and of a Function or an array.
    # Those may come from an iterative solve, whose error differs with the number of ranks.
    same_number, same_values = 1e-10, 1e-6


class Stopping:
    # A coarser mesh only supplies a start, so it need not converge.
    most_coarse_iterations = 100
    # The solver's error may be this share of the estimated discretisation error, on coarser meshes
    # and under `control_stop mesh`. The two are nearly orthogonal, so this adds about 3 % at most.
    mesh_share = 0.25
    # How much that error falls when h is halved: at the least, usually, and at most. A control with
    # kinks converges like h^1.5, a smooth one like h², and a nearly bang-bang one more slowly until
    # h resolves it.
    mesh_falls = 2**0.5, 2**1.5, 3.2
    # The error bound has made progress once it has fallen to this share.
    progress = 0.5
    # Steps without that, before rounding errors are blamed. An interior point method makes little
    # visible progress at first.
    stalled_inexact, stalled_exact = 5, 10
    # Steps that a gap within the tolerance is given to settle.
    settling = 3
    # Default multigrid that converges within so many cycles needs no check on a coarser mesh.
    trusted_cycles = 2
    # Accurate solves that a control of zero is given to prove itself.
    checks_of_zero = 10
    # Rounding errors in the control, relative to the largest one that data of this size could call
    # for: in a ControlProblem, and in forms, where gradients pass through more solves.
    rounding, rounding_in_forms = 1e-13, 1e-11
    # In forms that allowance stops growing below this cost ratio.
    least_cost_ratio = 1e-6
    # The share of an inexact solve's correction that is taken for the error it left.
    left_over = 0.1
    # The same for Newton's method, beside the share of its step that was not taken.
    left_over_in_newton = 1e-3
    # A control that is this small beside the others is held to their tolerance, not to its own.
    negligible_control = 1e-3
    # A state is settled once putting nodes on their bounds moves it by this share of the tolerance.
    settled = 0.01


class Verifying:
    """The last check of an answer in the user's own forms."""

    # The state equation may leave this share of its terms, or so many times the solve's residual.
    unsolved, of_residual = 1e-5, 10
    # Before that, the state is improved to this share of what it may leave, by a reduction of no
    # less than the second. If the check fails even so, one solve to the third reduction follows.
    share_of_allowed, finest, second_try = 0.1, 1e-6, 1e-7
    # The size of an equation's terms is read from how it responds to this relative change.
    nudge = 1e-6
    # Two evaluations of one form may differ by this share of its terms, and for rounding errors by
    # that share of the largest terms.
    agreement, rounding = 1e-7, 1e-12


class SolvingAgain:
    """From one solve to the next, with changed data."""

    # What a mesh added to the last answer is added again if the coarser answer has moved by at most
    # so many times that.
    detail_fits = 10


class Choosing:
    # ADMM's iterations grow like the cost ratio to the power −¼. Below this ratio Newton is the
    # cheaper, for a ControlProblem and for a model.
    hard, hard_model = 0.01, 1e-3
    # Below this, only ADMM makes headway on a model that cannot be factorised.
    very_hard_model = 1e-4
    # Below this, rounding errors can hide the control's cost.
    negligible_cost = 1e-12
    # ADMM is slow if one mesh takes this many iterations.
    slow_admm = 30
    # ADMM iterations that find a start for Newton on a hard problem, or restart it when it stalls.
    warm_up = 10
    # On a model ADMM gets few while another method or model may do better, and otherwise many.
    few_admm_steps, many_admm_steps = 100, 2000
    # Newton has stalled after this many steps without a new smallest residual.
    stalled = 50
    # Newton crawls if the mean length of its recent steps is short, or hopelessly so.
    recent, short, hopeless = 6, 0.2, 0.02
    # The factorisations that it may cost with short steps, and with any.
    patience_if_short, patience = 2, 10
    # Two sets of active nodes take so many times longer to find than one.
    patience_with_state_bounds = 3
    # Beyond so many steps, Newton's method and the active sets are likely to be cycling.
    most_newton_steps, most_active_set_steps = 40, 12
    # The rows of constraints change sides in waves, a layer of nodes at a time. They get so
    # many steps, and so many without a new smallest error.
    most_active_row_steps, stalled_with_rows = 40, 6
    most_interior_steps = 100
    # Newton's method on the dual is slow beyond these, since G then sees rough controls too.
    most_dual_steps = 50


class Acceleration:
    # Anderson's method gains nothing from more steps than these, and each is a set of vectors.
    memory = 6
    # It has no convergence proof. After this many steps without progress, plain steps take over
    # for as long.
    patience = 40
    # A step makes progress if its squared change is below this share of the last such step's.
    progress = 0.99
    # A mix has misled if the next change is this many times the least since the restart.
    misled = 2
    # Added to the unit diagonal of the changes' inner products, since they may be nearly dependent.
    regularisation = 1e-10


class Projection:
    """The reductions of the projection on the bounds, which starts from the last one."""

    # The next step of ADMM makes up for what one leaves. The paper's method has no acceleration.
    in_admm, in_plain_admm = 0.15, 1e-3
    # Newton's line search compares values of Φ. Its linear solves need only a rough derivative.
    in_newton, derivative = 1e-4, 1e-2
    # Newton's method on a model's dual takes this, times the root of the cost ratio.
    in_dual = 0.1
    # In forms, more Gauss-Seidel sweeps than this save no iterations.
    most_sweeps = 2
    # Of the solve with the mass matrix that a norm takes.
    norm_error = 0.1
    # A Gauss-Seidel sweep leaves about as much as so many of Jacobi's, and at least this share.
    jacobi_sweeps, best_sweep = 5, 0.01


class MassMatrices:
    """In forms."""

    # The spectrum is found in so many steps of Lanczos. That finds it from within, so it is widened
    # by this share of its width.
    lanczos_steps, widening = 12, 0.1
    # Its low end counts as at most this, since Chebyshev's method divides by the width.
    highest_low_end = 0.999
    # Below this eigenvalue, the matrix is singular.
    singular = 1e-8
    # A row sum below this share of the diagonal is no weight for the L¹ norm.
    least_row_sum = 1e-6
    # The reductions of a solve whose result is kept or reported, and of one for an estimate.
    exact, rough = 1e-8, 1e-3


class Searching:
    most_trials = 30
    # The strong Wolfe conditions' two constants.
    sufficient_decrease, flat_enough = 1e-4, 0.3
    # The next trial keeps within these shares of the bracket, so that it always shrinks.
    least_share, most_share = 0.1, 0.8
    # The factors for a step at which nothing could be evaluated, and for one that was too short.
    retreat, growth = 0.25, 3
    # The most such growths, and the most rises before the gradient is doubted.
    most_growths, few_rises = 7, 6
    # A step may go on if this share of its slope is left. Beyond the same share of the way to a
    # parabola's vertex, the rest gains too little.
    unfinished = 0.8
    # Inexact solves and quadrature blur the objective by this share of it, and of the data.
    objective_noise, data_noise = 1e-6, 1e-10
    # Where that hides the gain, a step is good if its slope has turned by no more than this share.
    overshoot = 0.5
    # With constraints, a step that must climb is credited with so many times its rise.
    price_margin = 2
    # A small share of a step, or of the objective.
    small = 1e-2
    # After so many steps in a row that are blocked, another start is better.
    most_blocked = 4


class Interior:
    # The start keeps this share of the control's size away from its bounds.
    margin = 0.1
    # The share of the way to the nearest constraint that a step may go.
    cautious, bold = 0.99, 0.9999
    # Gondzio's correctors, which cost a back-substitution each and save factorisations.
    most_correctors = 3
    # None is tried for a step that is long enough, and one must lengthen it by the second factor.
    long_enough, worthwhile = 0.9, 1.01
    # Each aims at the factor times the present length, plus the extra.
    aim_factor, aim_extra = 1.5, 0.2
    # It pulls back the products λ s that would leave this range, in multiples of their target.
    least_product, most_product = 0.1, 10
    # Some s or λ counts as losing this share in a full step, so that the longest step is finite.
    slowest_fall = 1e-3
    # With α = 0 the Hessian is singular. This multiple of ‖S‖² is added to it, but not to the
    # gradient.
    regularisation = 1e-16
    # Nodes that head for a bound are put on it once they are this near, relative to their size.
    near = 1e-3
    # The state's bounds are widened by this share of its size, so that they have an inside.
    widening = 1e-12
    # With those bounds, Σ λ s starts at no less than this share of the data's squared size.
    first_energy = 0.01
    # A step shorter than this share may point to a conflict.
    blocked = 0.5
    # On a model, Σ λ s must fall this far, and with bounds on the state that far.
    least_fall, least_fall_with_state = 1e-8, 1e-10
    # Nothing is left to gain once it has fallen this far, or not at all in so many steps.
    utmost_fall, stalled, stalled_with_state = 1e-22, 8, 15
    # With constraints, rounding errors take over here, and rows that are still outside get so
    # many steps.
    utmost_fall_with_state, stalled_outside = 1e-15, 3
    # In a dense solve, a row of the state is kept apart if it outweighs the Hessian this far.
    stiff = 1e4
    # Of the iterative solves with a model, which the barrier's diagonal makes sensitive.
    reduction = 1e-6
    # On a model, a step makes progress if Σ λ s falls to this share of its least value so far.
    progress = 0.9


class Augmented:
    """Of the springs that hold a ControlProblem's state."""

    # The rounding errors that they multiply may reach this share of the prices.
    drowning = 1e-4
    # Newton's method has solved for them once its error is this share of its way so far,
    solved = 0.3
    # or this many times below the tolerance.
    below_rtol = 10
    # They stop stiffening if that takes more steps than the first of these, and soften if it takes
    # the second, which doubles each time.
    easy, stuck = 3, 10
    # The root of the slackness bounds the control's error, but is far above it. It may be this many
    # times the tolerance.
    slackness_allowance = 30
    # The state's rounding errors, as a share of its size.
    noise = 1e-14


class Constraining:
    """Of the rows of constraints, in forms. A row's *reach* is how far a unit price moves it."""

    # The active sets hold a row with a spring, whose stiffness is this over its reach. For rows at
    # nodes it starts soft, since the first guess at the active ones is off by a layer or two.
    stiffest, soft = 1e8, 1e-2
    # Without prices to guess from, it is at most this over the squared number of rows outside.
    cold = 1e2
    # It starts at the first of these if all rows are within the second share of their limits.
    firm, nearly_met = 1.0, 1e-6
    # It grows by this in each step that is shorter than the last, and by that if no row changes.
    growth, growth_if_settled = 3, 10
    # After so many steps that gain nothing, a rougher answer will do.
    stuck = 1
    # The reduction in the solve of such a step, and of an interior point step, with rows at nodes.
    in_step, in_interior = 0.1, 1e-4
    # Any row gives way by this share of its reach, so that no system is singular.
    least_give = 1e-12
    # The same in multigrid's own approximation, whose errors a stiffer row would magnify.
    give_in_cycle = 0.1
    # For an interior point method or a Dirichlet control, factors of so many gradients beat it.
    cheap_factors = 200
    # That multigrid is kept while no diagonal entry has changed by more than this share.
    like_enough = 0.3
    # It takes the mass matrix's spectrum to start here, and solves with that to this reduction.
    lowest_of_mass, with_mass = 0.24, 0.1
    # As shares of a row's size: it is on its limit within the first, and beyond it by the second.
    touching, rounding = 1e-6, 1e-13
    # A constraint's size is at least this share of its terms, which may cancel.
    of_terms = 1e-2
    # A step may leave the limits by this share of their size.
    straying = 0.1
    # A move from a saddle may leave curved limits by this share of its length.
    bending = 0.1
    # GMRES restarts after so many cycles, at most so often, and stalls if a run leaves this share.
    restart, most_restarts, stalled = 20, 10, 0.5


class Conflicts:
    # To prove one, a control without a bound counts as bounded by this multiple of one that would
    # move the state by its own size; and by at least this multiple of the present one.
    far, far_from_present = 1e7, 1e3
    # In forms only the present control gives a scale.
    far_in_forms = 1e5
    # A conflict must be this share of the state's size, so that rounding errors cannot fake it.
    clear = 1e-9
    # A violation of this share of the state's size makes the next mesh look for one.
    far_outside = 0.3
    # A model whose rows stay this far outside, with no proof either way, may have one.
    suspect = 1e-4
    # A message names the constraints with at least this share of the largest blame.
    named = 1e-3
    # A nonlinear problem has one if a step leaves this share of the violation.
    unmoved = 0.99
    # A state of zero has no size of its own, and takes this share of the target's.
    least_state_size = 1e-5


class Accuracy:
    """Of the solves within a step on a model."""

    # The reduction in a solve of the state or adjoint equation: usually, at most, and at the least.
    tight, loose, exact = 0.01, 0.1, 1e-8
    # A model that learns needs this times the root of the cost ratio, within the next two.
    for_learning, tightest_for_learning, without_coarse_model = 0.015, 2e-4, 1e-3
    # Solves get so many times sharper each time that gradients contradict each other by this share.
    sharper, noisy = 30, 0.25
    # The reduction in minimising a model: if it fits poorly, if it fits well, and if it is the
    # problem itself. Between the first two, it is the steps' contraction times `of_contraction`.
    rough_model, good_model, exact_model, of_contraction = 0.05, 0.01, 1e-4, 0.25
    # Each error within a step may be this share of the tolerance.
    of_tolerance = 0.1
    # Within so many tolerances of the answer, the model's reduction shrinks if the residual does
    # not, by at most the second factor.
    near, utmost_model_factor = 100, 1e-4
    # It does so by this factor each time.
    sharper_model = 10
    # What a model will still cost is forecast from the contractions of so many steps.
    forecast_steps = 5
    # The bound on a model's error may exceed the step by ‖S‖²/α. It counts as at most so many.
    most_excess = 30
    # That bound costs a fifth of an ADMM step, so after the first few it is taken only so often.
    always_bounded, bounded_every = 12, 3
    # At a trial along a direction of negative curvature, and in a Taylor test.
    at_saddle, in_taylor_test = 1e-4, 1e-10
    # The last model may stop at so many times its tolerance. But every model must reduce its error
    # by the second factor, unless that error is below this same share of the tolerance.
    last_model, headway = 2, 0.1
    # A solve within a step of the active sets may leave this share of the model's reduction, or
    # with a few rows that share.
    in_active_sets, with_few_rows = 0.1, 0.5
    # ADMM's first multiplier is found to no more than this reduction, where rounding takes over.
    finest_multiplier = 1e-12


class Models:
    # A model is poor if steps shrink by less than this twice in a row, or by less than that once.
    poor, very_poor = 0.25, 0.6
    # Steps that shrink by less than this may be passing a saddle.
    crawling = 0.9
    # The contraction that is assumed before any is seen: with a modulus or an exact model, and not.
    unknown, unknown_without_modulus = 0.5, 0.99
    # Within this share of the control's size, an answer is near enough to be examined.
    near = 1e-3
    # Steps below this share of the control hardly change the Hessian.
    steady = 0.01
    # A Hessian is kept until the control has moved by this share: an exact one, one from a coarser
    # mesh, which is rough anyway, and the estimate that a learning model starts from.
    moved, moved_if_coarse, moved_if_estimated = 0.01, 0.1, 0.3
    # The same for the derivatives of constraints, which the steps cannot learn.
    moved_if_constrained = 1e-4
    # A cost's multigrid is kept while its added diagonal stays within this factor, and at most so
    # many nodes have been held or freed.
    like_diagonal, like_nodes = 2, 50
    # A cost is like a mass matrix if each row sums to this share of its diagonal.
    like_mass = 0.5
    # So many iterations on a model cost about as much as a gradient.
    iterations_a_gradient = 15
    # The coarsest mesh serves, however large, if its model costs at most so many gradients.
    cheap = 12
    # Minimising a model by sweeps through time on the finest mesh costs about so many. A coarser
    # mesh's sweeps are quicker, and fewer, so its price falls with the square of its unknowns.
    price_of_sweeps = 300
    # By dimension: a model of N unknowns takes about factor × N^power seconds to factorise and use.
    # A gradient takes the fixed seconds, and the others for each unknown. Only ratios matter.
    seconds = {1: (3e-5, 1.0), 2: (8e-7, 1.5), 3: (6e-8, 2.0)}
    fixed_seconds, seconds_an_unknown = 0.02, {1: 1e-6, 2: 1.2e-6, 3: 3e-6}
    # Lanczos steps for the largest eigenvalue, and for a negative one if there may be any.
    few_lanczos_steps, many_lanczos_steps = 8, 60
    # Without α, the least curvature as a share of the largest. With a cost in J it keeps rounding
    # errors from moving the control far in a direction that the objective leaves open.
    floor, floor_with_cost = 1e-16, 1e-13
    # The same for a number, as a share of its own curvature.
    floor_of_number = 1e-14
    # Where R has no curvature, this share of a typical eigenvalue of G stands in for it.
    stand_in = 1e-3
    # An aggregated coarse space is smoothed so many times for each cell by which an aggregate is
    # wider than a narrow one. Smoothing narrow ones fills their matrices, and gains little.
    smoothing, narrow = 1.5, 2
    # The objective's size, which need not be exact, is taken from this many time steps.
    sampled_steps = 4
    # The trials along a direction that is flat, where one of negative curvature gets them all.
    flat_trials = 8
    # In the units of an optimality system, y and p are coupled by at most this, so that the pivots
    # come from K.
    strongest_coupling = 1e-2


class Convexity:
    """Of an exact model. Its eigenvalues are those of the Hessian, relative to the mass matrix."""

    # An eigenvalue above −this × the largest is not negative. Beside a very large one, even a small
    # one can outweigh α. So it is negative after all if it is beyond both that share of α and the
    # last share of the largest.
    noise, of_alpha, rounding = 1e-8, 0.5, 1e-13
    # Lanczos finds a negative eigenvalue from above, so it counts as so many times larger.
    margin = 1.02
    # A model with an eigenvalue below this share of α is too flat to step by, and its shift brings
    # that to the second share at least.
    too_flat, after_shift = 0.05, 0.1
    # With some nodes held, the true Hessian serves if it is above these shares of α and of its
    # largest eigenvalue.
    on_face, on_face_of_largest = 0.01, 1e-6


class Learning:
    # Below this cost ratio, a model that knows nothing of the state has too much to learn step by
    # step, and starts from an estimate.
    many_modes = 0.01
    # Of that it keeps so many eigenvectors, and entries a rank, down to this share of the base.
    most_modes, most_entries, negligible_mode = 400, 1e7, 0.1
    # With so many vectors from steps it starts afresh, to bound its memory.
    most_vectors = 120
    # A model that predicts the change this well has nothing to learn.
    good_enough = 0.01
    # Powell's damping: one update leaves at least this share of the curvature along the step.
    least_curvature = 0.1
    # A model of secants keeps so many steps, each of which leaves this share of the curvature.
    recent_steps, least_recent = 15, 0.2
    # Its first step crosses this share of the room between the bounds.
    first_share = 0.2
    # ADMM's penalty follows the largest eigenvalue, so that is renewed only for this much growth.
    growth = 4
    # The estimate of a gradient's error errs on the large side. So a surprise teaches if it is
    # above the first share of that, and an update of rank one needs the second in curvature.
    surprise_of_noise, curvature_of_noise = 0.2, 0.1
    # Once the weights of more than this share of the entries have changed, the products of the
    # vectors are quicker made anew than brought up to date.
    many_changes = 0.25


class Priors:
    # C⁻¹ magnifies what its solves leave, so they go down to rounding errors.
    exact = 1e-13
    # The reduction in a solve with a covariance of the user's own and a diagonal.
    iterated = 1e-10
    # Such a covariance's action must undo its inverse to this share.
    consistent = 1e-3
    # A cost that may be singular gets this share of its diagonal, just above its rounding errors.
    # A control with no cost gets that share of the data's curvature.
    floor, floor_of_data = 1e-13, 1e-9
    # A mass matrix's spectrum is found in so many steps, and widened by this factor. A polynomial
    # of this degree for each root of its condition is within 1e-3 of its square root.
    lanczos_steps, margin, root_degree = 20, 1.1, 2.5


class Posteriors:
    # An eigenvalue below the first moves a standard deviation by 0.5 % at most. Lanczos goes on
    # down to the second, so that those above the first are accurate.
    kept, negligible = 0.01, 0.003
    # A run of Lanczos has at most so many steps, and each entry of a direction takes these bytes.
    most_steps, bytes_an_entry = 1000, 64
    # A force that is known but for the first share has no more to give. Eigenvalues below the
    # second share of the largest are found again without that.
    cancelled, graded = 1e-12, 1e-9
    # The state is accurate already, unless the solve failed. Its error is reduced by this.
    state_reduction = 1e-4
    # A result's objective may differ from the problem's by a share within these, as its residual
    # allows, and by this share of the data's size.
    same_objective, objective_noise = (1e-5, 0.1), 1e-10
    # The first share is so many times the residual.
    of_residual = 10
    # A direction is flat if the data cancel the prior but for this share, or if the floor is that
    # share of its precision. So many steps of Lanczos look for one.
    flat, of_floor, for_flat = 1e-6, 0.01, 8
    # The variance of up to so many entries is exact, from a solve for each, so many at a time.
    few_entries, batch = 1200, 64
    # Otherwise sampling may leave this error in a standard deviation, at so many times its own.
    sampling_error, deviations = 0.04, 4.5
    # More directions are taken exactly while each batch cuts the draws needed to this share.
    gain = 0.7
    # Among those, what is below this share of the largest variance is rounding errors.
    independent = 1e-10
    # A message names the controls with at least this share of the largest part of a flat direction.
    named = 0.01


class StateSolves:
    """In forms."""

    # Newton's method converges well within these, if it does at all.
    most_newton_steps, most_halvings = 40, 12
    # A Newton step this much smaller than the state is rounding noise.
    noise = 1e-11
    # After one this much smaller, the residual may be.
    noisy_residual = 1e-8
    # What the equation's curvature adds to the residual counts so many times as an error. Newton's
    # method ends once the whole error is within the second factor of what a linear solve may leave.
    curvature_safety, newton_slack = 3, 5
    # A direct solve counts as leaving this share.
    direct_error = 1e-7
    # Factors without pivots are kept if they recover a random vector to this error.
    unpivoted_error = 1e-10
    # A diagonal with jumps of this size may hide errors from a loose solve.
    healthy_contrast = 1e3
    # In forms, so many solves to this reduction are then compared with careful ones: those of the
    # state and of the adjoint.
    probes, probed = 2, 1e-3
    # Later solves allow for this many times the error that was seen. If that makes them more than
    # so many times as accurate, they are careful.
    probe_margin, most_caution = 2, 30
    # The reduction in a careful solve, and by how much more its error may exceed its residual.
    careful, careful_safety = 1e-7, 1e3
    most_iterations = 2000
    # The limit for one solve follows from its slowest rate, so that must be below 1.
    slowest = 0.999
    # A solve to this reduction takes few steps. A single one may flatter a cycle, which leaves no
    # less than the second share.
    short, best_cycle = 1e-4, 0.15
    # For each kind of preconditioner: the share of the residual that an iteration may leave before
    # solves must be careful, and before the solver has failed; the loosest solve; and how many
    # times larger than its residual the error may then be.
    geometric = (0.35, 0.55, 1.0, 3)
    algebraic = (0.65, 0.88, 1e-2, 5)
    blocks = (0.93, 0.975, 1e-3, 10)
    # The same for the last solver that is left. It has no healthy rate.
    patient = (0.0, 1.0, careful, 3)
    # That solver and the block preconditioner take many iterations, so GMRES restarts only after
    # so many. The first also smooths with so many steps of GMRES.
    patient_restart, blocks_restart, patient_smoothing = 100, 150, 4
    # Cycles that magnify a null vector, in the test of whether K is singular.
    inverse_iterations = 2
    # Aggregation is told of rotations if they cost less than this share of a shear's energy.
    cheap_rotation = 0.5
    # A solver is set up again once the change of K accounts for more than this share of a load.
    # Rounding errors may keep that share from falling below the second.
    stale, attainable = 0.1, 1e-9
    # With the user's solver the true residual must fall this far, whatever that claims; and further
    # if it is slow. It is called at most so often for that.
    loosest_configured, enough_configured, most_passes = 1e-2, 1e-4, 30
    # It is asked for so many times more than is needed, since it may measure another residual. The
    # error is taken to be the second factor times the true residual.
    configured_margin, configured_safety = 3, 10
    # It is not called again once the residual has grown this far.
    diverged = 1e6
    # The iterations for each digit from which it is slow, and from which it gets a warning.
    slow, very_slow = 12, 60
    # A scalar is a pressure if its own diagonal is below this many times what the velocity adds.
    stabilised = 20
    # Below this share of inertia, a flow counts as purely viscous.
    viscous = 1e-6
    # In a closed box the pressure's operator is singular, so this share of its diagonal is added.
    pressure_shift = 1e-8


class CoupledSolves:
    """Of the state and the adjoint together, in a ControlProblem."""

    # Multigrid is poor if it leaves more than this share of the residual in each of so many cycles.
    poor_contraction, evidence = 0.3, 5
    # One solve is given at least this many.
    fewest_cycles = 3
    # The reductions of a solve that convergence rests on, of a probe of the cycle, and of a solve
    # with a penalty, which the next step is likely to change.
    check, probe, with_penalty = 1e-6, 1e-4, 0.1
    # While the cycle is healthy a small residual means a small error, and a check needs only this.
    quick_check = 1e-2
    # A check with the user's options must bring the true residual this far, whatever it claims.
    true_check = 10 * check
    # The paper's u-steps reach the first reduction at least. Their summable errors would in the end
    # ask for more than rounding allows, so they stop at the second.
    in_paper, finest = 1e-2, 1e-12
    # The reduction of the solver that replaces a multigrid that has failed.
    rescue = 1e-3
    # That solver and the checks may face a poor cycle, so FGMRES restarts late and goes on long.
    patient_restart, most_patient_steps = 100, 1000
    # With this reduction, or so many steps, an algebraic coarse solve is about as good as a
    # geometric cycle.
    inner, most_inner_steps = 0.1, 10
    # A vertex that was moved out of its parent cell keeps this share of each corner it came from.
    least_corner_share = 1e-6
    # A healthy cycle does a check within so many. Coarser meshes blur the edge of the penalised
    # nodes, which slows even a sound one.
    healthy_check, healthy_check_with_penalty = 8, 30
    # A direct solve that leaves more of its residual than this is not to be trusted.
    trusted = 1e-4
    # FGMRES refines it to this reduction, in at most so many steps. Factors without pivots that
    # miss it are replaced.
    refined, most_refinements = 1e-10, 8
    # By dimension: N vertices take about N^power/divisor cycles to factorise, by the work of nested
    # dissection; and never fewer than the least.
    factorisation_cycles, least_factorisation_cycles = {1: (0, 1), 2: (0.5, 2), 3: (1, 30)}, 20.0


class ModelSolves:
    """Conjugate gradients with a model."""

    most_steps = 2000
    # The reduction in a Newton step on the dual, whose diagonal mass matrix is about as far off.
    in_dual = 0.1
    # In ADMM's u-step over time: the reduction, the most steps, and the directions that are kept.
    reduction, most_steps_with_memory, most_directions = 1e-3, 200, 30
    # ADMM stalls if that error is not well below the change of the right-hand side.
    share_of_change, finest = 0.1, 1e-7


class Algebra:
    """Of the solvers in `linear/`."""

    # So many of Ruiz's sweeps bring each row's and column's norm near enough to 1.
    equilibration_sweeps = 10
    # Lanczos's method is below a floor once so many diagonal entries in a row are.
    below_floor = 3
    # If MUMPS runs out of work space, its margin in per cent is multiplied by this, from at least
    # the second number and for as long as it is below the third.
    margin_growth, least_margin, largest_margin = 4, 50, 3000


class Transfers:
    # Raised to this power, a prolongation's column keeps little but its largest entry.
    nearest_power = 16


class OperatorNorm:
    """The estimate of ‖S‖ in a ControlProblem, on the coarsest mesh that can give one."""

    # It takes so many power iterations, on a mesh with no jump of this size within a cell.
    power_steps, jump = 4, 30
    # That mesh must have so many free nodes in the control's region, and in the observed one.
    fewest_nodes = 4
    # Of measured points, its free nodes must see this share of what the finest mesh's do.
    seen_weight = 0.5
    # The reduction and the most steps of its iterative solves.
    reduction, most_steps = 1e-4, 500
    # The stopping rule rests on it, so the user's own solver must leave no more of the true
    # residual than this.
    accuracy = 1e-2
    # That solver gets these limits, so that any preconditioner can do so.
    cautious, most_cautious_steps = 1e-8, 10_000


class Admm:
    """The paper's own σ, τ and ξ define its methods, and are in `methods/admm/splitting.py`."""

    # The Hessian's spectrum runs from α to α + ‖S‖², but the error that a coarser mesh leaves is
    # near its low end. So σ is fitted to this share of ‖S‖².
    share_of_spectrum = 1 / 16
    # Over-relaxation saves iterations, and converges for any factor below 2.
    relaxation = 1.8
    # Classical ADMM takes its solves with α M + σ I for exact, so they go nearly to rounding.
    classical_reduction = 1e-13


class Taylor:
    """The test of the gradient."""

    # The first step is this share of the control, and each of the others half of the one before.
    first_step, steps = 0.1, 5
    # Rounding errors swamp a remainder below this share of the objective.
    noise = 1e-13


class Rounding:
    """Where a difference is told from a rounding error. Each is relative."""

    # A way down from a saddle must lower the objective by more than this.
    objective = 1e-9
    # A diffusion matrix, or a state operator, differs from its transpose.
    asymmetric_diffusion, asymmetric_operator = 1e-10, 1e-12
    # K is singular if its condition number is this large, or if it takes some vector to this share
    # of what its diagonal alone would.
    singular_condition, singular_image = 1e14, 1e-12
    # An interpolation weight this near to 1, or to 0, is taken for that.
    weight_of_one, weight_of_zero = 1e-9, 1e-12
    # A sum is 0 if it is this share of its terms; and the same after an iterative solve.
    cancelled, cancelled_in_solve = 1e-11, 1e-8
    # A vertex is no longer where refinement put it.
    moved_vertex = 1e-12
    # Not relative: it keeps a divisor from being 0.
    tiny = 1e-300
    # A number stands out if it is so many times its own estimated error.
    clear = 10
    # A true residual cannot fall below so many rounding errors of the diagonal's terms.
    of_residual = 100
    # Each row of a matrix equals that of its transpose.
    asymmetric_row = 1e-13
    # K's factors show it to be singular, in units that make all rows alike.
    singular_factors = 1e13
    # K takes a vector of the user's null space to zero. That vector may come from a solve.
    null_image = 1e-6
    # A vector adds nothing to a basis: in the method of Gram and Schmidt, and in that of Lanczos.
    dependent, dependent_in_lanczos = 1e-10, 1e-9
    # A basis function vanishes on a facet, and a control in a cell. Both are squares.
    untouched, unreached = 1e-22, 1e-20
    # A node has one value, whichever cell gives it.
    single_valued = 1e-9
    # A mass matrix that is restricted to a coarser mesh is that mesh's own.
    same_mass = 1e-10
    # Added to the diagonal of what may be singular: a dense Hessian, the block of a few rows, the
    # cost of a control's rate, and that restricted mass matrix.
    dense_shift, border_shift, rate_shift, mass_shift = 1e-15, 1e-14, 1e-12, 1e-10


class Adapting:
    """The rounds of adaptive refinement. A *fall* is the factor by which an error shrinks."""

    # A solve that has not met its tolerance after so many gives up.
    most_rounds = 60
    # An estimate needs three meshes, and the user's hierarchy may have the first two.
    coarser_rounds = 2
    # Multigrid and the models have no use for meshes below one with this few unknowns.
    coarsest_dofs = 400
    # A round aims this far below the tolerance, since one that just misses it costs another.
    margin = 1.15
    # To be the last, it may aim at this many times the fall of halving every cell.
    stretch = 1.25
    # The least fall that is worth a round: the last one, and one before that.
    least_fall, least_early_fall = 1.5, 2.0
    # The fall of a round that only has to confirm the estimate.
    confirming_fall = 3.0
    # A source may get this far ahead of the slowest before it is held back, and no lead counts for
    # more than the most.
    free_lead, most_lead = 2.0, 8.0
    # Even one that is held back must fall this far.
    least_source_fall = 1.3
    # The most by which a round multiplies the cells, over what uniform refinement does.
    most_growth = 1.5
    # Cells that keep the mesh conforming come on top, so a round plans with only this share of the
    # unknowns that are left: at first, and after a try that was too large.
    first_share_of_room, next_share_of_room = 0.85, 0.8
    # No round is tried unless the unknowns may grow by the first factor, and cells by the second.
    least_room, least_growth = 1.2, 1.02
    # A control that met only the absolute tolerance, with a relative residual above this, is zero
    # but for rounding errors.
    zero_residual = 0.1


class Indicators:
    """Of the sources of discretisation error."""

    # What the solver's tolerance leaves is no reason to refine. That noise is taken to be so many
    # times below the tolerance, but within this range.
    below_rtol, noise_range = 10, (1e-13, 1e-7)
    # The gap between the control and the recovered one must be so many times above the noise.
    projection_noise = 100
    # A large offset, as of a temperature in kelvin, says little about what matters. Only this share
    # of it counts toward a function's size.
    offset_share = 0.01
    # A Dirichlet value jumps in a cell where its interpolant misses it by this share of the state's
    # range there, unless that is a small share of its whole range.
    jump, small_jump = 0.2, 1e-4
    # A bound on the state acts as a point force at a node with this share of its whole price.
    point_force = 0.05
    # The share of the domain's extent within which a singular point damps the indicators.
    reach = 0.25
    # Convection can cancel a diagonal entry. It counts as at least this share of its cell's mean,
    # and the second share of the largest of all, so that it can be divided by.
    least_diagonal, diagonal_floor = 1e-3, 1e-30
    # A quadrature degree that is enough for a quadratic test function times smooth data.
    least_degree = 4
    # Data are rough in a cell if rules of these two degrees differ by this share.
    compared_degrees, rough = (4, 9), 1e-2
    # Data that so many meshes have integrated well are integrated well by all finer ones.
    smooth_rounds = 2
    # A condition is sampled this share of the way toward each cell's centre, so that a jump along a
    # facet cuts neither side.
    inward = 1e-4
    # A jump is as good as resolved by cells of this share of the domain's extent.
    resolved = 1e-8
    # The powers of h by which the squared error from a control's kinks falls: if the control is
    # continuous, and if it is constant in each cell.
    kink_rate, jump_rate = 5, 4


class Estimating:
    """The control's error, from its distance d to an earlier round's."""

    # An earlier round serves if the error has fallen by this factor since,
    enough_fall = 2.5
    # and if the cells that have the remaining error were refined enough for it to fall by this one.
    # Otherwise the indicators have fallen only at a few points, and d says nothing of the rest.
    enough_refinement = 1.4
    # A fall counts as at least this, since the estimate grows without limit as that nears 1.
    least_fall = 1.2
    # An estimate is confirmed if it is within this factor of what the last one predicts for it. If
    # not, the error is taken to be up to `doubt` times the larger of the two.
    agreement, doubt = 1.6, 4.0
    # If d falls more slowly than the indicators predict, so many shares of their order are tried,
    # down to the least, until the estimate is at most `fitting` times the prediction.
    shares_tried, least_share_of_order, fitting = 11, 0.5, 1.2
    # The estimate is at least this share of what the slowest source gives.
    least_likely = 0.65
    # The rounds that are kept to compare with. Each is carried to every new mesh.
    most_kept = 12


class Halving:
    """How often a round halves each cell."""

    # The most in one round, by dimension. Each is a pass over the whole mesh, and in 3D a slow one.
    most = {1: 5, 2: 3, 3: 2}
    # Next to the size of the coordinates, a narrower cell would lose its shape to rounding errors.
    narrowest = 1e-10
    # If local refinement would make this share of the cells that uniform refinement does, and gain
    # no more, uniform refinement is quicker.
    nearly_uniform = {1: 0.9, 2: 0.7, 3: 0.45}
    # An indicator stands out at this many times the mean.
    outstanding = 16
    # Thresholds are chosen from a grid of this size, with so many steps from a halving to the next.
    grid_size, grid_steps = 2048, 64
    # A round asks for at most this share of what all halvings could gain. The rest would take every
    # cell, however small its error.
    most_gain = 0.99
    # While the cells are too many, so many powers of the wanted falls are tried, down to the least.
    powers_tried, least_power = 20, 0.05
    # In 1D cells cost nothing, so a local source falls by at least the square of this.
    least_local_fall = 4.0


class Balancing:
    """Of a locally refined mesh over the ranks."""

    # The busiest rank's cells over the mean: what is put up with, and what a new partition aims at.
    tolerated, aimed = 1.15, 1.08
    # With fewer cells to a rank than this, nothing is gained.
    few_cells = 100


class MeshBytes:
    """Peaks, of a hierarchy and its solve together."""

    # For each cell of the finest mesh, by dimension and whether it is a simplex.
    cell = {(1, True): 2000, (2, True): 1400, (2, False): 2600, (3, True): 1600, (3, False): 4500}
    # For each unknown under local refinement, which keeps more meshes, and estimates errors.
    adaptive_dof = {1: 6_000, 2: 10_000, 3: 40_000}
