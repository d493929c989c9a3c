/* A formula is the address of its compiled kernel. All arrays have a row for each node. */

void evaluate(int64_t formula, int count, int width, const double *inputs, int size,
              double *results);

/* h' = rate(h, change, |change|, parameters) from 0 to 1, over which the parameters go linearly
   from `before` to `after`. `slopes` gets the last rate over |change|. A failure leaves NaN. */
void integrate(int64_t rate, int count, int width, double *h, int sources, const double *changes,
               int extra, const double *before, const double *after, double *slopes);
