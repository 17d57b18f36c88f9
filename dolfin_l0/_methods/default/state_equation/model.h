// A quadratic model of f, for the moves of single vertices. Include it after kernels.h.

// About `centre`, the Hessian is U Uᵀ + R. R is in compressed rows, and so is U unless `dense`.
typedef struct {
    int64_t k;
    const double *centre, *slope, *U, *R;
    const int32_t *U_first, *U_index, *R_first, *R_index;
    bool dense;
} Model;

#define ROW(e, A, dof) for (int64_t e = q->A##_first[dof]; e < q->A##_first[(dof) + 1]; e++)

typedef double Four __attribute__((vector_size(32), aligned(8)));
#define AT(array, j) (*(const Four *)((array) + (j)))

// Σ a b c, or Σ a b without c.
WIDE static double inner(const double *a, const double *b, const double *c, int64_t k) {
    Four even = {0}, odd = {0};
    int64_t j = 0;
    if (c) for (; j + 8 <= k; j += 8) {
        even += AT(a, j) * AT(b, j) * AT(c, j);
        odd += AT(a, j + 4) * AT(b, j + 4) * AT(c, j + 4);
    }
    for (; j + 8 <= k; j += 8) even += AT(a, j) * AT(b, j), odd += AT(a, j + 4) * AT(b, j + 4);
    even += odd;
    double sum = even[0] + even[1] + even[2] + even[3];
    for (; j < k; j++) sum += a[j] * b[j] * (c ? c[j] : 1);
    return sum;
}

// Add a multiple of a dof's row of U, with weights if there are any.
WIDE static void add(const Model *q, int64_t dof, double factor, const double *weights,
                     double *restrict sums) {
    const double *row = q->U + dof * q->k;
    if (!q->dense && weights) ROW(e, U, dof) sums[q->U_index[e]] += factor * weights[q->U_index[e]] * q->U[e];
    else if (!q->dense) ROW(e, U, dof) sums[q->U_index[e]] += factor * q->U[e];
    else if (weights) EACH(j, q->k) sums[j] += factor * weights[j] * row[j];
    else EACH(j, q->k) sums[j] += factor * row[j];
}
