"""The moves of a threshold that cannot change any result, so that no test can notice them.

A move belongs here only if it costs nothing but time or memory, or shifts a guard against
division by zero or overflow. Each table goes from a threshold's name to the reason.
"""

HARMLESS_IF_LARGER: dict[str, str] = {
    "arrays.TINY": "It only keeps a divisor from being zero.",
    # step
    "multipliers.LEAST": "It only keeps a divisor from being zero.",
    "subproblem.LEAST_SOFTNESS": "It only keeps a softness from being exactly zero.",
    # curvature
    "memory.MOST_NUMBERS": "It is a limit on memory.",
    "memory.SPARE_ROWS": "It only sets how often the same pairs are moved in memory.",
    # linear
    "elimination.FULL": "It chooses between two storages of the same rows.",
    "elimination.FEW_ENTRIES": "It chooses between two storages of the same rows.",
    "fill.FIRST_PIECE": "It only sets how soon a count that is too large is given up.",
    "violations.IGNORED": "It stands for infinity.",
    "dense.BLOCK": "It only gives LAPACK more workspace.",
    "gram.MOSTLY_ZERO": "It chooses between two ways to form the same product.",
    "schur.LEAST_PIVOT": "More systems get the slower factorization, which is as accurate.",
    # diagnosis
    "bundle.NNLS_STEPS": "It only limits the time of a method that ends by itself.",
    "neighbourhood.IGNORED": "It stands for infinity.",
    # feasibility
    "restoration.LEAST_NORM": "It only keeps a divisor from being zero.",
    # problem
    "planner.MOST_ZEROS": "It is a limit on memory.",
    "planner.MOST_REMEMBERED": "It is a limit on memory.",
    "slopes.BATCH_ENTRIES": "It is a limit on memory.",
    "slopes.LEAST_BATCH": "Larger batches of the same points only take more memory.",
    "inward.EXACT_UP_TO": "It is a limit on the time and memory of the better method.",
    # start
    "ties.FACTORED_UP_TO": "It is a limit on memory and time.",
    # supervisor
    "supervisor.NEARLY_SOLVED": "It only saves the time of a second, equally strict test.",
}

HARMLESS_IF_SMALLER: dict[str, str] = {
    "arrays.TINY": "It only keeps a divisor from being zero.",
    # step
    "multipliers.LEAST": "It only keeps a divisor from being zero.",
    "subproblem.LEAST_SOFTNESS": "It only keeps a softness from being exactly zero.",
    # linear
    "elimination.FULL": "It chooses between two storages of the same rows.",
    "elimination.FEW_ENTRIES": "It chooses between two storages of the same rows.",
    "fill.FIRST_PIECE": "It only sets how soon a count that is too large is given up.",
    "violations.IGNORED": "It stands for infinity.",
    "elimination.STIFF": "Fewer rows are folded, which is slower and as accurate.",
    "gram.SKIP_ZEROS_ABOVE": "It chooses between two ways to form the same product.",
    "limits.SURELY_FREE": "The system is asked more often, and grants the same.",
    "sparse.FLAT": "A curvature above it dwarfs either regularization in any case.",
    "system.UNFOLDED_UP_TO": "Small systems are folded too, which only takes longer.",
    # feasibility
    "restoration.LEAST_NORM": "It only keeps a divisor from being zero.",
    # problem
    "planner.MOST_ZEROS": "It chooses between two storages of the same Jacobian.",
    "slopes.BATCH_ENTRIES": "Smaller batches of the same points only take longer.",
    "steps.COMPLEX_STEP": "It only has to stay far above underflow.",
    # diagnosis
    "bundle.NNLS_STEPS": "At zero, SciPy applies its own limit.",
    "neighbourhood.IGNORED": "It stands for infinity.",
}
