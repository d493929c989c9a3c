/* A formula is the address of its compiled kernel. All arrays have a row for each node. */

void evaluate(int64_t formula, int count, int width, const double *inputs, int size,
              double *results);

/* Onto f <= 0. `value` gives f. `rounded` gives f, its gradient and the lower triangle of its
   Hessian, and takes a size and a share after the parameters. A failure leaves NaN.
   Returns the count of the nodes at which f is seen not to be convex. */
int project(int64_t value, int64_t rounded, int count, int width, const double *forces, int extra,
            const double *parameters, double *points, int wants_derivatives, double *derivatives);
