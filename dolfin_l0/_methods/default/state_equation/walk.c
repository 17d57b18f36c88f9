// Metropolis moves of the owned vertices, under a softened quadratic model of f. See chain.py.
#include "../../../_backend/random.h"
#include "model.h"

// The cells around the n owned vertices. A rank counts those whose first corner it owns.
// If there is a `tallest` jump, a lower one takes that share of its cell's units.
typedef struct {
    int64_t n, m, count, corners;
    const int32_t *cells, *star;
    const int64_t *first, *units;
    const double *lower, *upper;
    double tallest;
    bool on_values;
} Graph;

// The values, each vertex's region or -1, and which cells vary. This rank's parts of Uᵀ(x - centre)
// and of Uᵀ summed over each region are `coordinates` and W.
typedef struct {
    double *x, *coordinates, *W;
    int32_t *labels;
    bool *varies, *active;
} State;

// The energy is `scale` times the softened f, plus the support's `excess` over the budget at one
// price `above` it and another `below`. A value that no neighbour shares costs a `fee`.
// Some of the regions' `values` follow each move. That takes Z Zᵀ off the Hessian, and Z `give` off
// the slope.
typedef struct {
    const double *weights, *levels, *Z;
    double *pull, *give;
    double scale, above, below, fee, temperature, pairs;
    int64_t values, level_count, excess, sweeps, seed;
    bool own_values;
} Turn;

#define AROUND(i, v) \
    for (int64_t entry = g->first[v], i; entry < g->first[v + 1] && (i = g->star[entry], 1); entry++)
#define CORNER(i, c) g->cells[(i) * g->corners + (c)]

INLINE bool equal(const double *a, const double *b, int64_t m) {
    EACH(c, m) if (a[c] != b[c]) return false;
    return true;
}

// Whether cell i varies if the vertex v has this value.
INLINE bool varying(const Graph *g, const double *x, int64_t i, int64_t v, const double *value,
                    int64_t m) {
    if (g->on_values) EACH(a, m) if (value[a] != 0) return true;
    EACH(c, g->corners) if (CORNER(i, c) != v && !equal(x + CORNER(i, c) * m, value, m)) return true;
    return false;
}

// The units that it takes then.
static int64_t taken(const Graph *g, const double *x, int64_t i, int64_t v, const double *value) {
    double height = 0;
    EACH(c, g->corners) EACH(d, c) {
        const double *p = CORNER(i, c) == v ? value : x + CORNER(i, c) * g->m;
        const double *q = CORNER(i, d) == v ? value : x + CORNER(i, d) * g->m;
        double sum = 0;
        EACH(a, g->m) sum += fabs(p[a] - q[a]);
        height = MAX(height, sum);
    }
    return g->units[i] * (height / g->tallest);
}

// Mark the cells that vary and their vertices. Returns this rank's part of the support.
int64_t survey(const Graph *g, State *s) {
    int64_t support = 0;
    memset(s->active, 0, g->n);
    EACH(i, g->count) {
        int64_t v = CORNER(i, 0);
        s->varies[i] = g->m == 1 ? varying(g, s->x, i, v, s->x + v, 1)
                                 : varying(g, s->x, i, v, s->x + v * g->m, g->m);
        if (!s->varies[i]) continue;
        if (v < g->n) support += g->tallest ? taken(g, s->x, i, -1, NULL) : g->units[i];
        EACH(c, g->corners) s->active[CORNER(i, c)] = true;
    }
    return support;
}

INLINE double rest_slope(const Model *q, const double *x, int64_t dof) {
    double sum = q->slope[dof];
    ROW(e, R, dof) sum += q->R[e] * (x[q->R_index[e]] - q->centre[q->R_index[e]]);
    return sum;
}

static double slope(const Model *q, const State *s, const Turn *t, int64_t dof) {
    double sum = rest_slope(q, s->x, dof);
    EACH(j, t->values) sum -= t->Z[dof * t->values + j] * t->give[j];
    if (q->dense) return sum + inner(q->U + dof * q->k, t->pull, NULL, q->k);
    ROW(e, U, dof) sum += q->U[e] * t->pull[q->U_index[e]];
    return sum;
}

// An entry of the softened Hessian.
static double entry_of(const Model *q, const Turn *t, int64_t a, int64_t b) {
    double sum = 0;
    ROW(e, R, a) if (q->R_index[e] == b) sum += q->R[e];
    EACH(j, t->values) sum -= t->Z[a * t->values + j] * t->Z[b * t->values + j];
    if (q->dense) return sum + inner(q->U + a * q->k, q->U + b * q->k, t->weights, q->k);
    int64_t other = q->U_first[b], end = q->U_first[b + 1];
    ROW(e, U, a) {
        while (other < end && q->U_index[other] < q->U_index[e]) other++;
        if (other < end && q->U_index[other] == q->U_index[e]) {
            sum += t->weights[q->U_index[e]] * q->U[e] * q->U[other];
        }
    }
    return sum;
}

// A vertex that shares a varying cell with v, or v itself if that has none.
INLINE int64_t beside(const Graph *g, const State *s, int64_t v, uint64_t *seed) {
    int64_t count = g->first[v + 1] - g->first[v], start = below(seed, count);
    EACH(j, count) {
        int64_t i = g->star[g->first[v] + (start + j < count ? start + j : start + j - count)];
        if (!s->varies[i]) continue;
        int64_t other = CORNER(i, below(seed, g->corners - 1));
        return other == v ? CORNER(i, g->corners - 1) : other;
    }
    return v;
}

static bool lonely(const Graph *g, const double *x, int64_t v, const double *value, int64_t m) {
    AROUND(i, v) EACH(c, g->corners) {
        if (CORNER(i, c) != v && equal(x + CORNER(i, c) * m, value, m)) return false;
    }
    return true;
}

// Choose a new value for v: a neighbour's, a level, zero, or the best one of its own.
INLINE bool choose(const Graph *g, const Model *q, const State *s, const Turn *t, int64_t v,
                   uint64_t *seed, double *value, int32_t *label, int64_t m) {
    int64_t from = v, kind = below(seed, 8);
    EACH(attempt, 3) if (equal(s->x + from * m, s->x + v * m, m)) from = beside(g, s, v, seed);
    bool alone = equal(s->x + from * m, s->x + v * m, m);
    EACH(a, m) value[a] = s->x[from * m + a];
    *label = s->labels[from];
    if (t->level_count && (alone || kind == 0)) {
        memcpy(value, t->levels + below(seed, t->level_count) * m, m * sizeof(double));
        *label = -1;
    } else if (t->own_values && g->on_values && kind < 3) {
        memset(value, 0, m * sizeof(double));
    } else if (t->own_values && (alone || kind < 3)) {
        EACH(a, m) {
            int64_t dof = v * m + a;
            double bend = entry_of(q, t, dof, dof), step = bend > 0 ? -slope(q, s, t, dof) / bend : 0;
            value[a] = clip(s->x[dof] + step, g->lower[dof], g->upper[dof]);
        }
        *label = -1;
    }
    EACH(a, m) if (value[a] < g->lower[v * m + a] || value[a] > g->upper[v * m + a]) return false;
    return !equal(value, s->x + v * m, m);
}

// Move v to another region, in W too.
static void join(const Model *q, State *s, int64_t v, int32_t label, int64_t m) {
    if (label != s->labels[v]) EACH(a, m) {
        if (s->labels[v] >= 0) add(q, v * m + a, -1, NULL, s->W + (s->labels[v] * m + a) * q->k);
        if (label >= 0) add(q, v * m + a, 1, NULL, s->W + (label * m + a) * q->k);
    }
    s->labels[v] = label;
}

static void assign(const Graph *g, const Model *q, State *s, Turn *t, int64_t v,
                   const double *value, int32_t label, int64_t m) {
    EACH(a, m) {
        int64_t dof = v * m + a;
        add(q, dof, value[a] - s->x[dof], t->weights, t->pull);
        add(q, dof, value[a] - s->x[dof], NULL, s->coordinates);
        EACH(j, t->values) t->give[j] += (value[a] - s->x[dof]) * t->Z[dof * t->values + j];
        s->x[dof] = value[a];
    }
    join(q, s, v, label, m);
    AROUND(i, v) if ((s->varies[i] = varying(g, s->x, i, v, value, m))) {
        EACH(c, g->corners) s->active[CORNER(i, c)] = true;
    }
}

// By how much the support grows if v takes this value.
INLINE int64_t growth(const Graph *g, const State *s, int64_t v, const double *value, int64_t m) {
    int64_t sum = 0;
    if (g->tallest) AROUND(i, v) sum += taken(g, s->x, i, v, value) - taken(g, s->x, i, -1, NULL);
    else AROUND(i, v) {
        bool before = varying(g, s->x, i, v, s->x + v * m, m);
        sum += g->units[i] * (!before ? 1 : varying(g, s->x, i, v, value, m) - 1);
    }
    return sum;
}

INLINE double charge(const Turn *t, int64_t excess) {
    return excess * (excess > 0 ? t->above : t->below);
}

typedef struct {
    double diagonal, slope;
} Seen;

// Try to change the vertex v, and perhaps a second one nearby whose change makes up for it.
INLINE void attempt(const Graph *g, const Model *q, State *s, Turn *t, int64_t v, uint64_t *seed,
                    Seen *seen, int64_t m) {
    int64_t vertices[2] = {v, v}, grown = 0, count = 1;
    int32_t labels[2];
    double values[2 * m], old[m], fees = 0;
    if (!choose(g, q, s, t, v, seed, values, labels, m)) return;
    if (s->active[v] && uniform(seed) < t->pairs) {
        int64_t other = v;
        do other = g->corners > 1 ? beside(g, s, other, seed) : below(seed, g->n);
        while (other < g->n && below(seed, 4) && g->corners > 1);
        if (other == v || other >= g->n) return;
        if (!choose(g, q, s, t, other, seed, values + m, labels + 1, m)) return;
        vertices[count++] = other;
    }
    memcpy(old, s->x + v * m, sizeof old);
    EACH(j, count) {  // the second sees the first as done
        int64_t w = vertices[j];
        grown += growth(g, s, w, values + j * m, m);
        if (t->fee) fees += lonely(g, s->x, w, values + j * m, m) - lonely(g, s->x, w, s->x + w * m, m);
        memcpy(s->x + v * m, j + 1 < count ? values : old, sizeof old);
    }
    double room = -t->temperature * log(uniform(seed)) - t->fee * fees;
    room -= charge(t, t->excess + grown) - charge(t, t->excess);
    room /= t->scale;

    // Most moves fail by far, which the slopes that were last seen show at no cost.
    int64_t dofs[2 * m];
    double steps[2 * m], linear = 0, bend = 0;
    EACH(j, count * m) {
        int64_t dof = dofs[j] = vertices[j / m] * m + j % m;
        Seen *own = seen + dof;
        if (!own->diagonal) *own = (Seen){entry_of(q, t, dof, dof), slope(q, s, t, dof)};
        steps[j] = values[j] - s->x[dof];
        linear += steps[j] * own->slope, bend += square(steps[j]) * own->diagonal;
    }
    double doubt = below(seed, 8) ? 2 * sqrt(bend * t->temperature / t->scale) : INFINITY;
    bool cancels = m > 1 || (count > 1 && steps[0] * steps[1] < 0);
    if (linear + !cancels * bend / 2 > room + doubt) return;
    double mixed = 0;
    EACH(j, count * m) EACH(l, j) mixed += steps[j] * steps[l] * entry_of(q, t, dofs[j], dofs[l]);
    if (linear + bend / 2 + mixed > room + doubt) return;
    linear = 0;
    EACH(j, count * m) linear += steps[j] * (seen[dofs[j]].slope = slope(q, s, t, dofs[j]));
    if (!(linear + bend / 2 + mixed < room)) return;
    EACH(j, count * m) seen[dofs[j]].slope += steps[j] * seen[dofs[j]].diagonal;
    EACH(j, count) assign(g, q, s, t, vertices[j], values + j * m, labels[j], m);
    t->excess += grown;
}

Status walk(const Graph *g, const Model *q, State *s, Turn *t) {
    SCRATCH(Seen, seen, g->n * g->m);
    SCRATCH(int32_t, list, 2 * g->n + 32);
    uint64_t seed = t->seed;
    EACH(sweep, g->n ? t->sweeps : 0) {
        int64_t count = 0;
        EACH(v, g->n) if (s->active[v]) {
            s->active[v] = false;
            AROUND(i, v) if ((s->active[v] = s->varies[i])) break;
            if (s->active[v]) list[count++] = v;
        }
        // A vertex inside a region can only begin a new one, so a few of them will do.
        if (t->level_count || t->own_values) EACH(j, count / 8 + 32) list[count++] = below(&seed, g->n);
        EACH(j, count) {
            if (g->m == 1) attempt(g, q, s, t, list[j], &seed, seen, 1);
            else attempt(g, q, s, t, list[j], &seed, seen, g->m);
        }
    }
    return DONE;
}

void relabel(const Graph *g, const Model *q, State *s, const int32_t *labels) {
    EACH(v, g->n) join(q, s, v, labels[v], g->m);
}

// For the `size` values of the regions: rows of R with the slope without U as a last column, and
// the least of each vertex's lower bound, upper bound and value, the first of them negated.
void moments(const Graph *g, const Model *q, const State *s, int64_t size, double *sums,
             double *least) {
    int64_t m = g->m;
    EACH(v, g->n) if (s->labels[v] >= 0) EACH(a, m) {
        int64_t dof = v * m + a, row = s->labels[v] * m + a;
        double facts[3] = {-g->lower[dof], g->upper[dof], s->x[dof]};
        EACH(j, 3) least[j * size + row] = MIN(least[j * size + row], facts[j]);
        sums[row * (size + 1) + size] += rest_slope(q, s->x, dof);
        ROW(e, R, dof) {
            int32_t index = q->R_index[e], label = s->labels[m > 1 ? index / m : index];
            if (label >= 0) sums[row * (size + 1) + label * m + (m > 1 ? index % m : 0)] += q->R[e];
        }
    }
}

// For each two regions, the support that lies between them alone.
void borders(const Graph *g, const State *s, int64_t count, double *shared) {
    EACH(i, g->count) if (s->varies[i] && CORNER(i, 0) < g->n) {
        int32_t a = s->labels[CORNER(i, 0)], b = a;
        bool third = false;
        EACH(c, g->corners) {
            int32_t label = s->labels[CORNER(i, c)];
            if (label != a && label != b) third |= a != b, b = label;
        }
        if (a < 0 || b < 0 || a == b) continue;
        double worth = third ? 0.25 * g->units[i] : g->units[i];  // it may be freed by a later merge
        shared[a * count + b] += worth, shared[b * count + a] += worth;
    }
}
