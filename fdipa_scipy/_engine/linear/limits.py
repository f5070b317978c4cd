"""The sizes at which storage changes, and the refusal of what is too large to be dense."""

SPARSE_FROM = 400  # variables plus rows; below this, dense LAPACK is faster whatever the pattern
DENSE_BFGS_UP_TO = 1000  # variables
SPARSE_BFGS_UP_TO = 250  # variables, when the Jacobian is sparse
DENSE_ORDER_LIMIT = 8000  # a square matrix of this order takes 512 MB

_ADVICE = (
    "Pass `LinearConstraint` matrices, constraint Jacobians and Hessians as scipy.sparse "
    "matrices, or give `finite_diff_jac_sparsity`, and leave `hessian` at 'auto' or 'lbfgs'."
)


def refuse_dense_system(order: int) -> None:
    if order > DENSE_ORDER_LIMIT:
        raise ValueError(
            f"The problem needs a dense matrix of order {order}; "
            f"the limit is {DENSE_ORDER_LIMIT}. {_ADVICE}"
        )


def refuse_dense_jacobian(rows: int, columns: int) -> None:
    if rows * columns > DENSE_ORDER_LIMIT**2:
        raise ValueError(
            f"`constraints` need a dense {rows} by {columns} Jacobian; "
            f"the limit is {DENSE_ORDER_LIMIT**2:,} entries. {_ADVICE}"
        )
