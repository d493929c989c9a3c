/* Products and Gauss-Seidel sweeps with sparse matrices of 3 × 3 blocks. */

enum { AHEAD = 768 }; /* entries. A processor does not foresee rows that are read last to first. */

/* Adds row i times x to its three sums. */
static inline void gather(const Rows *matrix, int i, int ahead, const double *restrict x,
                          double *restrict sums) {
  for (int64_t p = matrix->starts[i]; p < matrix->starts[i + 1]; p++) {
    const Entry *block = matrix->blocks + 9 * p;
    const double *part = x + 3 * matrix->columns[p];
    __builtin_prefetch(block + ahead);
    for (int r = 0; r < 3; r++)
      for (int c = 0; c < 3; c++) sums[r] += block[3 * r + c] * part[c];
  }
}

/* Adds the transpose of row i, times three values, to y. */
static inline void scatter(const Rows *matrix, int i, const double *restrict values,
                           double *restrict y) {
  for (int64_t p = matrix->starts[i]; p < matrix->starts[i + 1]; p++) {
    const Entry *block = matrix->blocks + 9 * p;
    double *part = y + 3 * matrix->columns[p];
    for (int c = 0; c < 3; c++)
      for (int r = 0; r < 3; r++) part[c] += block[3 * r + c] * values[r];
  }
}

VECTORISED void add_product(const Rows *matrix, const double *x, double *y) {
  for (int i = 0; i < matrix->count; i++) gather(matrix, i, AHEAD, x, y + 3 * i);
}

VECTORISED void add_transposed_product(const Rows *matrix, const double *x, double *y) {
  for (int i = 0; i < matrix->count; i++) scatter(matrix, i, x + 3 * i, y);
}

/* For L + D + U with L = Uᵀ, which is read once. `passed` starts at zero, and ends as L x.
   A backward sweep must start from x = 0. */
VECTORISED void sweep(const Rows *upper, const double *inverses, int is_forward,
                      const double *force, double *x, double *passed) {
  for (int k = 0; k < upper->count; k++) {
    int i = is_forward ? k : upper->count - 1 - k;
    double others[3] = {passed[3 * i], passed[3 * i + 1], passed[3 * i + 2]}, own[3] = {0};
    gather(upper, i, is_forward ? AHEAD : -AHEAD, x, others);
    for (int r = 0; r < 3; r++) {
      for (int c = 0; c < 3; c++)
        own[r] += inverses[9 * (int64_t)i + 3 * r + c] * (force[3 * i + c] - others[c]);
      x[3 * i + r] = own[r];
    }
    scatter(upper, i, own, passed);
  }
}
