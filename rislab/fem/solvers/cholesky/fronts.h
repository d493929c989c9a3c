/* The matrix is in elimination order. A front is a run of columns with the same rows below them.
   Its panel of L is dense, and stored column by column from the diagonal down. The last front is
   the interface. */
typedef struct {
  int count;
  int *first;    /* column of each front, and then the size of the matrix */
  int *children; /* how many each has */
  int64_t *row_start, *panel_start, *entry_start;
  int *rows;      /* of each front, its own columns first */
  int *in_parent; /* for each row below those, its place among the rows of the parent */
  int *sources;   /* of the entries in the lower triangle, front by front */
  int *targets;   /* their places in the panel */
  Entry *panels; /* float or double. All arithmetic is in double. */
  double *signs;
  uintptr_t gemm; /* its address in BLAS */
} Fronts;

void find_tree(int size, const int *starts, const int *columns, int *parent, int *counts,
               int *seen);
void find_postorder(int size, const int *parent, int *place, int *next);
int find_fronts(int size, const int *parent, const int *counts, int *first);
void find_rows(int size, const int *starts, const int *columns, const int *front_of,
               const int *parent, int64_t *next, int *rows);
void factorise(const Fronts *f, const double *values, double *stack, int *waiting, double *panel,
               double *own, double *spare);
void factorise_interface(const Fronts *f, double *panel, double *spare);
void forward(const Fronts *f, int from, int to, double *x, double *part);
void backward(const Fronts *f, double *x, double *part);
