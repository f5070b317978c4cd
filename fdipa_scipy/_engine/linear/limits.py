"""The sizes at which storage changes, and the refusal of what is too large."""

import mmap

SPARSE_FROM = 400  # variables plus rows; below this, dense LAPACK is faster whatever the pattern
DENSE_BFGS_UP_TO = 1000  # variables
SPARSE_BFGS_UP_TO = 250  # variables, when the Jacobian is sparse
DENSE_ORDER_LIMIT = 8000  # a square matrix of this order takes 512 MB
SPARSE_WORK_LIMIT = 1e10  # operations; about as long as a dense factorization of that order

# The bytes that a run holds at its peak, with every copy and index.
SQUARE_BYTES = 24  # for an entry of a dense square matrix, in each of up to three stages
JACOBIAN_BYTES, CURVED_BYTES = 96, 160  # for an entry of a dense Jacobian; more if it changes
STORED_BYTES, FACTOR_BYTES = 400, 64  # for a stored entry of a sparse matrix, and of its factor
VECTOR_BYTES = 250  # for a row or a column
COPY_BYTES = 10  # for an entry of an array that is being read
SURELY_FREE = 2**27  # bytes

_ADVICE = (
    "Pass `LinearConstraint` matrices, constraint Jacobians and Hessians as scipy.sparse "
    "matrices, or give `finite_diff_jac_sparsity`, and leave `hessian` at 'auto' or 'lbfgs'."
)


class TooMuchFill(ValueError):
    """A sparse factorization would be too slow."""

    def __str__(self) -> str:
        return (
            "The sparse matrices of `constraints` and `hess` link the variables so widely that "
            f"their factor fills in; the limit is {SPARSE_WORK_LIMIT:.0e} operations for one "
            f"factorization, above {DENSE_ORDER_LIMIT} variables and equalities together."
        )


def refuse_beyond_memory(size: float, purpose: str, advice: str = _ADVICE) -> None:
    """Asks the system for so many bytes, and gives them back untouched."""
    if size > SURELY_FREE:
        try:
            mmap.mmap(-1, int(size)).close()
        except (OSError, OverflowError):
            raise ValueError(
                f"The problem needs about {size / 2**30:.1f} GiB more for {purpose}; "
                f"the limit is the memory that this process may have. {advice}".rstrip()
            ) from None


def refuse_dense_system(order: int) -> None:
    if order > DENSE_ORDER_LIMIT:
        raise ValueError(
            f"The problem needs a dense matrix of order {order}; "
            f"the limit is {DENSE_ORDER_LIMIT}. {_ADVICE}"
        )
    refuse_beyond_memory(SQUARE_BYTES * order**2, f"dense matrices of order {order}")


def refuse_dense_jacobian(rows: int, columns: int, curved_rows: int = 0) -> None:
    if rows * columns > DENSE_ORDER_LIMIT**2:
        raise ValueError(
            f"`constraints` need a dense {rows} by {columns} Jacobian; "
            f"the limit is {DENSE_ORDER_LIMIT**2:,} entries. {_ADVICE}"
        )
    size = (JACOBIAN_BYTES * rows + CURVED_BYTES * curved_rows) * columns
    refuse_beyond_memory(size, f"a dense {rows} by {columns} Jacobian")
