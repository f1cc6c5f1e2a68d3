"""Methods that reduce the work per row on large data: incremental and sparse EM, data compression,
and single precision."""
