/* The nearest point q to y with f(q) <= 0 solves q - y + lambda f'(q) = 0 and f(q) = 0.

   Newton's method finds it where f is smooth. At an edge or an apex it does not, and the kinks are
   rounded instead, over ever narrower widths. The points of those widths are extrapolated to none.
   Lengths are shares of the size of the forces. */

#define EXACT 2e-14       /* a Newton step so short is rounding */
#define NEARLY 1e-11      /* and so is one below this that has stopped shrinking */
#define AGREED 1e-13      /* between two extrapolations */
#define ENOUGH 1e-9       /* the same, where rounding allows no narrower width */
#define NARROWEST 1e-12   /* of the widths, far enough above EXACT */
#define FIRST_WIDTH 1e-2  /* of the way from y to the set */
#define SHARP_ENOUGH 1e-6 /* of that way: the derivative is off by about as much */
#define NARROWING 1e-2

typedef struct {
  int64_t formula;
  int n;
  const double *y;
  double *q;      /* the formula's inputs, which begin with q */
  double *share;  /* the last of them */
  double *f;      /* its results */
  double *factor; /* Cholesky's, of I + lambda f'' */
  double lambda, size;
} Search;

static double distance(int n, const double *a, const double *b) {
  double sum = 0;
  for (int i = 0; i < n; i++) sum += (a[i] - b[i]) * (a[i] - b[i]);
  return sqrt(sum);
}

static void look(Search *s) { call(s->formula, s->q, 1 + s->n + s->n * (s->n + 1) / 2, s->f); }

static int factorise(Search *s, double identity) {
  const double *hessian = s->f + 1 + s->n;
  for (int i = 0, n = s->n; i < n; i++)
    for (int j = 0; j <= i; j++) {
      double *l = s->factor, entry = *hessian++;
      entry = (s->lambda > 0 ? s->lambda * entry : 0) + (i == j) * identity;
      entry -= dot(j, l + i * n, l + j * n);
      if (i == j && !(entry > 0)) return 0;
      l[i * n + j] = i == j ? sqrt(entry) : entry / l[j * n + j];
    }
  return 1;
}

static void substitute(const Search *s, double *x) {
  const double *l = s->factor;
  int n = s->n;
  for (int i = 0; i < n; i++) x[i] = (x[i] - dot(i, l + i * n, x)) / l[i * n + i];
  for (int i = n - 1; i >= 0; i--) {
    x[i] /= l[i * n + i];
    for (int j = 0; j < i; j++) x[j] -= l[i * n + j] * x[i];
  }
}

/* Of |q - y|^2 / 2 + lambda f. */
static double slope_along(const Search *s, const double *step) {
  double sum = 0;
  for (int i = 0; i < s->n; i++) sum += (s->q[i] - s->y[i] + s->lambda * s->f[1 + i]) * step[i];
  return sum;
}

/* Bisects until the slope is within that share of the first. With a small share it stops within
   any narrow rounding at which the way turns upwards. */
static int advance(Search *s, const double *step, double share, int tries) {
  double start[s->n], first = slope_along(s, step), low = 0, high = 1, length = 1;
  double reach = norm(s->n, step);
  copy(s->n, start, s->q);
  for (; tries > 0; tries--) {
    for (int i = 0; i < s->n; i++) s->q[i] = start[i] + length * step[i];
    look(s);
    double slope = isfinite(s->f[0]) ? slope_along(s, step) : NAN;
    if (slope <= -share * first && (length == 1 || slope >= share * first)) return 1;
    if (isfinite(slope) && (high - low) * reach <= EXACT * s->size) return 1;
    if (slope < 0) low = length;
    else high = length;
    length = (low + high) / 2;
  }
  return 0;
}

/* For the first `bold` iterations lambda follows Newton. Then it moves only when q has settled,
   and within a bracket, which cannot cycle. Returns whether it has converged. */
static int solve(Search *s, int bold, int iterations, int tries) {
  int n = s->n;
  double *gradient = s->f + 1, a[n], b[n], step[n], low = 0, high = INFINITY, last = INFINITY;
  look(s);
  for (int k = 0; k < iterations; k++) {
    if (!factorise(s, 1)) return 0;
    for (int i = 0; i < n; i++) a[i] = s->q[i] - s->y[i] + s->lambda * (b[i] = gradient[i]);
    substitute(s, a), substitute(s, b);
    double excess = s->f[0] - dot(n, gradient, a), give = dot(n, gradient, b);
    double change = fmax(excess / give, -s->lambda); /* a wide rounding may take in y */
    if (!isfinite(change + excess)) return 0;
    for (int i = 0; i < n; i++) step[i] = -a[i] - change * b[i];
    double reach = norm(n, step) / s->size;
    if (reach <= EXACT || (reach <= NEARLY && reach > last / 2)) {
      for (int i = 0; i < n; i++) s->q[i] += step[i];
      s->lambda += change;
      return 1;
    }
    last = reach;
    if (k >= bold) {
      double lambda = s->lambda;
      if (norm(n, a) <= fmax(fabs(change) * norm(n, b) / 100, EXACT * s->size)) {
        *(excess > 0 ? &low : &high) = lambda;
        if (!(low <= lambda + change && lambda + change < high)) change = (low + high) / 2 - lambda;
      } else change = 0;
      for (int i = 0; i < n; i++) step[i] = -a[i] - change * b[i];
    }
    s->lambda += change;
    if (!advance(s, step, k < bold ? 0.5 : NARROWING, tries)) return 0;
  }
  return 0;
}

/* Of the projection, from the last factor. */
static void differentiate(const Search *s, double *matrix) {
  int n = s->n;
  double b[n];
  copy(n, b, s->f + 1);
  substitute(s, b);
  double give = dot(n, s->f + 1, b);
  for (int i = 0; i < n; i++) {
    double *row = matrix + i * n;
    for (int j = 0; j < n; j++) row[j] = i == j;
    substitute(s, row);
    for (int j = 0; j < n && s->lambda > 0; j++) row[j] -= b[i] * b[j] / give;
  }
}

static int is_convex(Search *s) {
  double bend = s->lambda * norm(s->n * (s->n + 1) / 2, s->f + 1 + s->n);
  return factorise(s, SHARP_ENOUGH * (1 + bend));
}

static int through_roundings(Search *s, int is_undefined, double *point, double *matrix) {
  int n = s->n;
  double last[n], limit[n], gap = INFINITY, last_width = 0, last_lambda = 0;
  copy(n, s->q, s->y);
  s->lambda = 0, *s->share = ENOUGH;
  look(s);
  /* f is NaN where rounding takes the argument of a root below zero. */
  if (s->f[0] <= 0 && is_undefined) return copy(n, point, s->y), 1;
  double way = fmin(s->f[0] / norm(n, s->f + 1) / s->size, 1);
  double width = fmax(FIRST_WIDTH * way, NARROWEST / NARROWING);
  for (int level = 0;;) {
    *s->share = width;
    if (solve(s, 8, 200, 64)) {
      if (matrix) differentiate(s, matrix);
      double weight = level ? width / (last_width - width) : 0;
      for (int i = 0; i < n; i++) limit[i] = s->q[i] + (level ? weight * (s->q[i] - last[i]) : 0);
      if (level++) gap = fmin(distance(n, limit, point), distance(n, limit, s->q)) / s->size;
      copy(n, point, limit), copy(n, last, s->q), last_lambda = s->lambda;
      if (width < 2 * NARROWEST || (gap <= AGREED && width <= 2 * SHARP_ENOUGH * way)) break;
      last_width = width, width = fmax(NARROWING * width, NARROWEST);
    } else if (level ? last_width < 2 * width : width > 1) {
      break;
    } else { /* a wider rounding is nearer to one that has been solved, or to a smooth f */
      width = level ? sqrt(width * last_width) : width / sqrt(NARROWING);
    }
    s->lambda = last_lambda;
    for (int i = 0; i < n; i++)
      s->q[i] = level ? limit[i] + width / last_width * (last[i] - limit[i]) : s->y[i];
  }
  return gap <= ENOUGH;
}

int project(int64_t value, int64_t rounded, int count, int n, const double *forces, int extra,
            const double *parameters, double *points, int wants_derivatives, double *derivatives) {
  double inputs[n + extra + 2], results[2 + n + n * (n + 1) / 2], factor[n * n];
  Search s = {rounded, n, 0, inputs, inputs + n + extra + 1, results, factor, 0, 0};
  int faults = 0;
  for (int64_t k = 0; k < count; k++) {
    double *point = points + k * n, *matrix = wants_derivatives ? derivatives + k * n * n : 0;
    s.y = forces + k * n;
    copy(n, inputs, s.y), copy(extra, inputs + n, parameters + k * extra), copy(n, point, s.y);
    for (int i = 0; matrix && i < n * n; i++) matrix[i] = i % (n + 1) == 0;
    call(value, inputs, 1, results);
    double f = results[0];
    if (f <= 0) continue;

    s.lambda = 0, *s.share = 0, inputs[n + extra] = s.size = norm(n, s.y);
    if (s.size == 0) { /* the set has left the origin */
      inputs[n + extra] = 1, *s.share = NARROWEST;
      look(&s);
      s.size = f / norm(n, results + 1);
      inputs[n + extra] = s.size = isfinite(s.size) ? s.size : 1, *s.share = 0;
    }
    if (isfinite(f) && solve(&s, 40, 40, 4)) {
      copy(n, point, s.q);
      if (matrix) differentiate(&s, matrix), faults += !is_convex(&s);
      continue;
    }
    if (!isfinite(s.size) || !through_roundings(&s, isnan(f), point, matrix))
      for (int i = 0; i < n; i++) point[i] = NAN;
  }
  return faults;
}
