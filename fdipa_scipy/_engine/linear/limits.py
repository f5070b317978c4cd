"""The sizes at which storage changes, and the refusal of what is too large."""

import mmap

# With fewer variables plus rows, dense LAPACK is faster whatever the pattern.
SPARSE_FROM = 400
# BFGS keeps a full matrix for up to this many variables.
DENSE_BFGS_UP_TO = 1000
# When the Jacobian is sparse, it does so for up to this many.
SPARSE_BFGS_UP_TO = 250
# No dense matrix has a higher order. A square one of this order takes 512 MB.
DENSE_ORDER_LIMIT = 8000
# No sparse factorization takes more operations, which last about as long as the largest dense one.
SPARSE_WORK_LIMIT = 1e10

# The bytes that a run holds at its peak, with every copy and index.
# An entry of a dense square matrix takes this many, in each of up to three stages.
SQUARE_BYTES = 24
# An entry of a dense Jacobian takes this many bytes.
JACOBIAN_BYTES = 96
# It takes this many more if it changes.
CURVED_BYTES = 160
# A stored entry of a sparse matrix takes this many bytes.
STORED_BYTES = 400
# An entry of a sparse factor takes this many bytes.
FACTOR_BYTES = 64
# A row or a column takes this many bytes.
VECTOR_BYTES = 250
# An entry of an array that is being read takes this many bytes.
COPY_BYTES = 10
# This many bytes are taken to be free without asking.
SURELY_FREE = 2**27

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
