// A chain, and what a move changes of its energy. Each vertex has the label of a material.
#include "../../_backend/random.h"
#include "../default/state_equation/model.h"

#define PARTNERS 32  // of each vertex, for its trades
#define HELD 255  // the label of a vertex whose Dirichlet value no material has

// For each of the n owned vertices, its neighbours, and its cells with their costs and their
// `others` corners. A cell takes all of its cost if its labels differ, or `on_values` if one is not
// `zero`. With `jumps` it takes the largest of the `shares` of two of its labels.
typedef struct {
    int64_t n, m, others, materials, zero, pairs;
    const int32_t *neighbours, *corners, *partners;
    const int64_t *first_neighbour, *first_cell;
    const double *costs, *shares, *lower, *upper;
    double anyhow;  // the share of the proposals that ignore the neighbours
    bool on_values, jumps;
} Ground;

// The `size` values of the materials, unless they are levels. If the bounds are the same for all
// vertices, the values are drawn anew at `every` so many vertices of a sweep.
typedef struct {
    int64_t size, every;
    const double *mean, *precision;
} Prior;

// The energy is scale (rest + ½ Σ weights z²) + price support, for z = Uᵀx + a constant.
typedef struct {
    const double *weights;
    double scale, price;
} Rung;

// A chain's labels, and its sums over all ranks. If x = P values, the rest has the gradient
// t + S values in them, and W is PᵀU. The values have to stay between `low` and `high`.
typedef struct {
    const Ground *g;
    const Model *q;
    const Prior *p;
    Rung r;
    uint8_t *labels;
    double *rest, *support, *z, *values, *t, *S, *W;
    const double *low, *high;
    int32_t *rough;  // each vertex's `strangers`, and its `eagerness`
    uint8_t *eager;
    uint64_t seed;
} Chain;

#define NEAR(w, v)                                    \
    for (int64_t link = c->g->first_neighbour[v], w; \
         link < c->g->first_neighbour[(v) + 1] && (w = c->g->neighbours[link], 1); link++)

static Chain opened(const Ground *g, const Model *q, const Prior *p, uint8_t *labels, double *book) {
    Chain c = {.g = g, .q = q, .p = p, .labels = labels, .rest = book, .support = book + 1};
    c.z = book + 2, c.values = c.z + q->k, c.t = c.values + g->materials * g->m;
    c.S = c.t + p->size, c.W = c.S + p->size * p->size;
    return c;
}

// The number of a dof's value, or -1 if it is held.
INLINE int64_t slot(const Chain *c, int64_t dof, int64_t m) {
    int64_t label = c->labels[m > 1 ? dof / m : dof];
    return label == HELD ? -1 : label * m + (m > 1 ? dof % m : 0);
}

INLINE double rest_slope(const Chain *c, int64_t dof, int64_t m) {
    const Model *q = c->q;
    double sum = q->slope[dof];
    ROW(e, R, dof) {
        int64_t j = slot(c, q->R_index[e], m);
        if (j >= 0) sum += q->R[e] * (c->values[j] - q->centre[q->R_index[e]]);
    }
    return sum;
}

// By how much the support grows if v takes the label b.
INLINE double growth(const Chain *c, int64_t v, int b) {
    const Ground *g = c->g;
    const uint8_t *labels = c->labels;
    double sum = 0;
    int a = labels[v];
    for (int64_t i = g->first_cell[v]; i < g->first_cell[v + 1]; i++) {
        const int32_t *corners = g->corners + i * g->others;
        if (g->jumps) {
            double theirs = 0, before = 0, after = 0;
            EACH(j, g->others) {
                const double *row = g->shares + labels[corners[j]] * g->materials;
                before = MAX(before, row[a]), after = MAX(after, row[b]);
                EACH(l, j) theirs = MAX(theirs, row[labels[corners[l]]]);
            }
            sum += g->costs[i] * (MAX(after, theirs) - MAX(before, theirs));
            continue;
        }
        int flat = g->on_values ? g->zero : labels[corners[0]], differ = 0;
        EACH(j, g->others) differ |= labels[corners[j]] ^ flat;
        sum += g->costs[i] * (!differ * ((flat == a) - (flat == b)));
    }
    return sum;
}

INLINE bool allowed(const Chain *c, int64_t v, int b, int64_t m) {
    if (b == HELD || c->labels[v] == HELD) return false;
    EACH(a, m) {
        double value = c->values[b * m + a];
        if (value < c->g->lower[v * m + a] || value > c->g->upper[v * m + a]) return false;
    }
    return true;
}

// The change of ½ Σ w z² if z gains multiples of two rows.
WIDE static double bent(const double *a, double s, const double *b, double t, const double *w,
                        const double *z, int64_t k) {
    Four even = {0}, odd = {0};
    int64_t j = 0;
    for (; j + 8 <= k; j += 8) {
        Four d = s * AT(a, j) + t * AT(b, j), e = s * AT(a, j + 4) + t * AT(b, j + 4);
        even += d * AT(w, j) * (AT(z, j) + 0.5 * d), odd += e * AT(w, j + 4) * (AT(z, j + 4) + 0.5 * e);
    }
    even += odd;
    double sum = even[0] + even[1] + even[2] + even[3];
    for (; j < k; j++) sum += (s * a[j] + t * b[j]) * w[j] * (z[j] + (s * a[j] + t * b[j]) / 2);
    return sum;
}

// The same for one row of either kind, which z does gain.
static double shifted(Chain *c, int64_t dof, double step) {
    const Model *q = c->q;
    double sum = 0;
    if (q->dense) sum = bent(q->U + dof * q->k, step, q->U + dof * q->k, 0, c->r.weights, c->z, q->k);
    else ROW(e, U, dof) {
        int32_t j = q->U_index[e];
        sum += c->r.weights[j] * step * q->U[e] * (c->z[j] + step * q->U[e] / 2);
    }
    add(q, dof, step, NULL, c->z);
    return sum;
}

INLINE int64_t gap(Chain *c) { return log(uniform(&c->seed)) / log1p(-c->g->anyhow); }
