/* Compressed rows of 3 × 3 blocks, each stored row by row. */
typedef struct {
  int count;
  int *starts, *columns;
  Entry *blocks; /* All arithmetic is in double. */
} Rows;

void add_product(const Rows *matrix, const double *x, double *y);
void add_transposed_product(const Rows *matrix, const double *x, double *y);
void sweep(const Rows *upper, const double *inverses, int is_forward, const double *force,
           double *x, double *passed);
