"""The sizes at which `solve` and the networks change method, each with its reason.

They choose how a problem is solved, and so its time and memory. Sizes that only cut a batch into chunks stay with
their loops.
"""

# Entries of a sparse or matrix-free A that is written out in full. The more the matrix saves, the larger it may be.
DENSE_AT_ONCE_ENTRIES = 2**18  # before any method is tried, or at each call of a network: 2 MB in float64
DENSE_FOR_RESTARTS_ENTRIES = 2**22  # for the restarts of L1 − αL2, whose ill-conditioning only an SVD overcomes
DENSE_ENTRIES = 2**24  # for a Gram matrix or a factorisation that a whole batch reuses: 128 MB in float64
DENSE_COLUMNS_ENTRIES = 2**25  # for a method that has no sparse form, so that the alternative is a first-order layer

# A's shorter side.
WRITTEN_OUT_SIDE = 256  # writing an operator out takes this many products, fewer than a first-order solve would
EXACT_NORM_SIDE = 512  # beyond it, Lanczos steps bound ‖A‖ sooner than an eigendecomposition finds it
SVD_SIDE = 2000  # beyond it, other methods solve least squares sooner than an SVD
NEWTON_SIDE = 6000  # a Newton step factorises a matrix of this side

# Columns whose Gram matrix is formed.
GRAM_COLUMNS = 6000  # in the kernels, where it takes 430 MB in both precisions together
NEWTON_GRAM_COLUMNS = 4096  # for `Newton`, which holds it on the device: 128 MB in float64
SUPPORT_COLUMNS = 4000  # that any sample of a batch uses, for gradients; beyond it, conjugate gradients take over
SPARSE_FACTOR_COLUMNS = 400  # of a sparse working set; beyond it, coordinate descent is tried first
GROUP_COLUMNS = 1000  # in one group, which block descent diagonalises at a cubic cost
JOINT_COLUMNS = 2048  # of a working set of `JointSupport`, which factorises their Hessian at each step

# A matrix for each sample goes through the kernels as one stack if it and its Gram matrix stay in cache.
STACK_ENTRIES, STACK_COLUMNS = 2**16, 2048

SLACK_ROWS = 2048  # a box Q gets a slack column for each row, and the Gram matrix grows with them
SLACK_ROWS_A_SAMPLE = 500  # only a batch repays the Gram matrix of more slacks
LINEAR_PROGRAM_ENTRIES = 2**22  # non-zeros; beyond them, a first-order method is usually quicker than HiGHS
MULTIPLIERS_SIDE = 1024  # in real numbers: the method of multipliers forms dense Jacobians of this side
MULTIPLIERS_TREND_LENGTH = 128  # the Jacobian of a trend filter's prox takes one filter for each entry

# The least work that is worth loading Numba and compiling a kernel for.
KERNEL_SPARSE_ENTRIES = 200_000  # non-zeros of a sparse matrix, for its products
KERNEL_COEFFICIENTS = 2**15  # of a convolutional dictionary, for its products without FFTs
KERNEL_SORTED_ENTRIES = 64  # for the isotonic regression in the prox of OSCAR

# Working memory, in bytes.
NEWTON_BYTES = 850_000_000  # the copies of A and the systems of all samples that step together
GREEDY_BYTES = 2**28  # the k vectors of b's size that `OMP` keeps for each sample
