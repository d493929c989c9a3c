/* A multifrontal L S Lᵀ factorisation of a sparse symmetric matrix, with S = ±1 and no pivoting. */

#include <math.h>
#include <string.h>

enum { NARROW = 8, STRIP = 48 }; /* columns: up to which BLAS does not pay, and in one call */
static const double ZEROS_IF_NARROW = 0.5, ZEROS = 0.1; /* the share that a panel may store */

typedef void Gemm(char *, char *, int *, int *, int *, double *, double *, int *, double *, int *,
                  double *, double *, int *);

/* The parent of each column in the elimination tree, or −1, and the entries of L in it. */
void find_tree(int size, const int *starts, const int *columns, int *parent, int *counts,
               int *seen) {
  for (int row = 0; row < size; row++) {
    parent[row] = -1, counts[row] = 1, seen[row] = row;
    for (int p = starts[row]; p < starts[row + 1]; p++)
      for (int k = columns[p]; k < row && seen[k] != row; k = parent[k]) {
        if (parent[k] < 0) parent[k] = row;
        counts[k]++, seen[k] = row;
      }
  }
}

/* The place of each column in an order that has each subtree in one run. */
void find_postorder(int size, const int *parent, int *place, int *next) {
  for (int k = 0; k < size; k++) place[k] = 1; /* at first, the size of its subtree */
  for (int k = 0; k < size; k++)
    if (parent[k] >= 0) place[parent[k]] += place[k];
  for (int k = size - 1, roots = size; k >= 0; k--) {
    int *end = parent[k] < 0 ? &roots : &next[parent[k]], subtree = place[k];
    place[k] = next[k] = *end - 1;
    *end -= subtree;
  }
}

/* A column joins the front of its child while that adds few zeros. Returns the count of fronts. */
int find_fronts(int size, const int *parent, const int *counts, int *first) {
  int count = 0;
  double entries = 0;
  for (int k = 0; k < size; k++) {
    double width = count ? k + 1 - first[count - 1] : 0;
    double dense = width * (counts[k] + (width - 1) / 2);
    entries += counts[k];
    double zeros = width <= NARROW ? ZEROS_IF_NARROW : ZEROS;
    if (!k || parent[k - 1] != k || dense - entries > zeros * dense)
      first[count++] = k, entries = counts[k];
  }
  first[count] = size;
  return count;
}

/* The rows of each front, in order. `next` starts as `row_start`. */
void find_rows(int size, const int *starts, const int *columns, const int *front_of,
               const int *parent, int64_t *next, int *rows) {
  for (int row = 0; row < size; row++) {
    int own = front_of[row];
    rows[next[own]++] = row;
    for (int p = starts[row]; p < starts[row + 1]; p++)
      for (int f = front_of[columns[p]]; f < own && rows[next[f] - 1] != row; f = parent[f])
        rows[next[f]++] = row;
  }
}

/* Takes what `depth` finished columns give from the lower triangle of `width` further ones. */
static inline void update(Gemm *gemm, int height, int width, int depth, double *done, int stride,
                          const double *signs, double *target, int target_stride, double *spare) {
  double *weighted = done, minus = -1, one = 1;
  int weighted_stride = stride, is_definite = 1;
  for (int k = 0; k < depth; k++) is_definite &= signs[k] > 0;
  if (!is_definite) {
    weighted = spare, weighted_stride = width;
    for (int k = 0; k < depth; k++)
      for (int j = 0; j < width; j++) spare[k * width + j] = signs[k] * done[(int64_t)k * stride + j];
  }
  for (int j = 0; j < width; j += STRIP) {
    int below = height - j, strip = width - j < STRIP ? width - j : STRIP;
    gemm("N", "T", &below, &strip, &depth, &minus, done + j, &stride, weighted + j,
         &weighted_stride, &one, target + (int64_t)j * target_stride + j, &target_stride);
  }
}

/* The diagonal gets its inverse. A zero pivot gets the sign 0, and its unknown stays zero. */
VECTORISED static void eliminate(Gemm *gemm, int height, int width, double *panel, int stride,
                                 double *signs, double *spare) {
  if (width > NARROW) {
    int half = (width / 2 + NARROW - 1) / NARROW * NARROW;
    double *rest = panel + (int64_t)half * stride + half;
    eliminate(gemm, height, half, panel, stride, signs, spare);
    update(gemm, height - half, width - half, half, panel + half, stride, signs, rest, stride,
           spare);
    eliminate(gemm, height - half, width - half, rest, stride, signs + half, spare);
    return;
  }
  for (int j = 0; j < width; j++) {
    double *restrict column = panel + j * stride;
    for (int k = 0; k < j; k++) {
      const double *restrict done = panel + k * stride, factor = signs[k] * done[j];
      for (int i = j; i < height; i++) column[i] -= factor * done[i];
    }
    double pivot = column[j], inverse = pivot ? 1 / sqrt(fabs(pivot)) : 0;
    signs[j] = (pivot > 0) - (pivot < 0);
    for (int i = j + 1; i < height; i++) column[i] *= signs[j] * inverse;
    column[j] = inverse;
  }
}

VECTORISED static void finish(const Fronts *f, int s, double *panel, double *spare) {
  int width = f->first[s + 1] - f->first[s], height = f->row_start[s + 1] - f->row_start[s];
  eliminate((Gemm *)f->gemm, height, width, panel, height, f->signs + f->first[s], spare);
  Entry *restrict stored = f->panels + f->panel_start[s];
  for (int j = 0; j < width; j++, panel += height)
    for (int i = j; i < height; i++) *stored++ = panel[i];
}

/* `stack` holds the updates that wait for their parent, and `waiting` the fronts that left them. */
VECTORISED void factorise(const Fronts *f, const double *values, double *stack, int *waiting,
                          double *panel, double *own, double *spare) {
  for (int s = 0; s < f->count; s++) {
    int width = f->first[s + 1] - f->first[s], height = f->row_start[s + 1] - f->row_start[s];
    int below = height - width;
    memset(panel, 0, sizeof(double) * height * width);
    memset(own, 0, sizeof(double) * below * below);
    for (int64_t p = f->entry_start[s]; p < f->entry_start[s + 1]; p++)
      panel[f->targets[p]] = values[f->sources[p]];
    for (int k = 0; k < f->children[s]; k++) {
      int child = *--waiting;
      int64_t start = f->row_start[child] + f->first[child + 1] - f->first[child];
      const int size = f->row_start[child + 1] - start, *restrict to = f->in_parent + start;
      const double *restrict left = stack -= (int64_t)size * (size + 1) / 2;
      for (int j = 0; j < size; left += size - j++) {
        double *restrict column = to[j] < width ? panel + (int64_t)to[j] * height
                                                : own + (int64_t)(to[j] - width) * below - width;
        for (int i = j; i < size; i++) column[to[i]] += left[i - j];
      }
    }
    if (s == f->count - 1) return; /* the other ranks have yet to add their shares */
    finish(f, s, panel, spare);
    double *signs = f->signs + f->first[s];
    update((Gemm *)f->gemm, below, below, width, panel + width, height, signs, own, below, spare);
    for (int j = 0; j < below; stack += below - j++)
      memcpy(stack, own + (int64_t)j * below + j, sizeof(double) * (below - j));
    if (below) *waiting++ = s;
  }
}

void factorise_interface(const Fronts *f, double *panel, double *spare) {
  finish(f, f->count - 1, panel, spare);
}

enum { AHEAD = 16384 / sizeof(Entry), LINE = 64 / sizeof(Entry) };

/* A processor does not foresee columns that are read last to first. */
static inline void fetch(const Entry *entries, int count) {
  for (int i = 0; i < count; i += LINE) __builtin_prefetch(entries + i);
}

/* With L S, over some of the fronts. */
VECTORISED void forward(const Fronts *f, int from, int to, double *x, double *restrict part) {
  for (int s = from; s < to; s++) {
    const int width = f->first[s + 1] - f->first[s], *rows = f->rows + f->row_start[s];
    const int height = f->row_start[s + 1] - f->row_start[s];
    const Entry *restrict column = f->panels + f->panel_start[s];
    for (int i = 0; i < height; i++) part[i] = x[rows[i]];
    for (int j = 0; j < width; j++, column += height - j) {
      double value = part[j] * column[j];
      fetch(column + j + AHEAD, height - j);
      for (int i = j + 1; i < height; i++) part[i] -= value * column[i];
      part[j] = value * f->signs[rows[j]];
    }
    for (int i = 0; i < height; i++) x[rows[i]] = part[i];
  }
}

/* With Lᵀ. */
VECTORISED void backward(const Fronts *f, double *x, double *restrict part) {
  for (int s = f->count - 1; s >= 0; s--) {
    const int width = f->first[s + 1] - f->first[s], *rows = f->rows + f->row_start[s];
    const int height = f->row_start[s + 1] - f->row_start[s];
    for (int i = 0; i < height; i++) part[i] = x[rows[i]];
    const Entry *restrict column = f->panels + f->panel_start[s + 1] - height;
    for (int j = width - 1; j >= 0; column -= height - j--) {
      double sum = 0;
      fetch(column + j - AHEAD, height - j);
      for (int i = j + 1; i < height; i++) sum += column[i] * part[i];
      x[rows[j]] = part[j] = (part[j] - sum) * column[j];
    }
  }
}
