/* Dormand and Prince's pair of orders 5 and 4, with steps of its own for each node. */

#define ERROR 1e-11 /* of h, a step: far below what Newton's method resolves */
#define MAX_STEPS 20000
#define STAGES 7

static const double TIMES[STAGES] = {0, 1. / 5, 3. / 10, 4. / 5, 8. / 9, 1, 1};
static const double WEIGHTS[STAGES][STAGES] = {
    {0},
    {1. / 5},
    {3. / 40, 9. / 40},
    {44. / 45, -56. / 15, 32. / 9},
    {19372. / 6561, -25360. / 2187, 64448. / 6561, -212. / 729},
    {9017. / 3168, -355. / 33, 46732. / 5247, 49. / 176, -5103. / 18656},
    {35. / 384, 0, 500. / 1113, 125. / 192, -2187. / 6784, 11. / 84}};
static const double ERRORS[STAGES] = {71. / 57600,      0,          -71. / 16695, 71. / 1920,
                                      -17253. / 339200, 22. / 525,  -1. / 40};

typedef struct {
  int64_t formula;
  int n, extra;
  double *inputs, *parameters; /* the second lies within the first, which begins with h */
  const double *before, *after;
} Rate;

static void rate_at(const Rate *r, double s, double *result) {
  for (int i = 0; i < r->extra; i++)
    r->parameters[i] = r->before[i] + s * (r->after[i] - r->before[i]);
  call(r->formula, r->inputs, r->n, result);
}

static int follow(const Rate *r, double *h, double *last_rate) {
  int n = r->n;
  double rates[STAGES][n + 1], error[n], s = 0, step = 1;
  rate_at(r, 0, rates[0]);
  for (int count = 0; count < MAX_STEPS && s + step > s; count++) {
    int is_last = step >= 1 - s;
    step = fmin(step, 1 - s);
    double greatest = norm(n, rates[0]);
    for (int stage = 1; stage < STAGES; stage++) {
      for (int i = 0; i < n; i++) {
        double sum = 0;
        for (int j = 0; j < stage; j++) sum += WEIGHTS[stage][j] * rates[j][i];
        r->inputs[i] = h[i] + step * sum;
      }
      rate_at(r, s + TIMES[stage] * step, rates[stage]);
    }
    for (int i = 0; i < n; i++) {
      error[i] = 0;
      for (int j = 0; j < STAGES; j++) error[i] += step * ERRORS[j] * rates[j][i];
    }
    /* The whole step's change is a floor, or a root of s could never leave zero. */
    greatest = fmax(greatest, norm(n, rates[STAGES - 1]));
    double allowed = ERROR * (norm(n, h) + greatest), found = norm(n, error);
    if (found <= allowed && isfinite(allowed)) {
      copy(n, h, r->inputs), copy(n, rates[0], rates[STAGES - 1]);
      if (is_last) return copy(n, last_rate, rates[0]), 1;
      s += step;
    }
    step *= isfinite(found) ? fmin(fmax(0.8 * pow(allowed / found, 0.2), 0.1), 5) : 0.1;
  }
  return 0;
}

void integrate(int64_t rate, int count, int n, double *h, int sources, const double *changes,
               int extra, const double *before, const double *after, double *slopes) {
  double inputs[n + sources + 1 + extra], result[n + 1], *length = inputs + n + sources;
  for (int64_t k = 0; k < count; k++, h += n, slopes += n) {
    Rate r = {rate, n, extra, inputs, length + 1, before + k * extra, after + k * extra};
    copy(n, inputs, h), copy(sources, inputs + n, changes + k * sources);
    if ((*length = norm(sources, inputs + n)) == 0) {
      *length = 1;
      rate_at(&r, 1, result);
    } else if (!follow(&r, h, result))
      for (int i = 0; i < n; i++) h[i] = NAN;
    for (int i = 0; i < n; i++) slopes[i] = isfinite(result[i] + h[i]) ? result[i] / *length : 0;
  }
}
