/* What the kernels of this folder share. */

#include <math.h>
#include <string.h>

typedef void Formula(double *results, const double *coefficients, const double *inputs,
                     const double *coordinates, const int *entity, const uint8_t *permutation,
                     void *data);

/* `results` needs room for one more. */
static void call(int64_t formula, const double *inputs, int size, double *results) {
  static const double nowhere[6] = {0, 0, 0, 1, 0, 0};
  memset(results, 0, (size + 1) * sizeof(double));
  ((Formula *)formula)(results, 0, inputs, nowhere, 0, 0, 0);
}

static double dot(int n, const double *a, const double *b) {
  double sum = 0;
  for (int i = 0; i < n; i++) sum += a[i] * b[i];
  return sum;
}

static double norm(int n, const double *a) { return sqrt(dot(n, a, a)); }

static void copy(int n, double *to, const double *from) { memcpy(to, from, n * sizeof(double)); }

void evaluate(int64_t formula, int count, int width, const double *inputs, int size,
              double *results) {
  double row[size + 1];
  for (int64_t k = 0; k < count; k++) {
    call(formula, inputs + k * width, size, row);
    copy(size, results + k * size, row);
  }
}
