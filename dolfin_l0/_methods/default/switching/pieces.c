// Annealing of a function on a line, under a quadratic model of f. See pieces.py.
#include "../../../_backend/random.h"

// There are n stretches and m components, and entry c * n + t belongs to component c on stretch t.
// `l1`, the `rows` of A and both axes of the Hessian S are summed up from the left, after a zero.
// The components form one group with one budget, or a group each. A stretch that is not zero costs
// its `place` if the budget is on the values, and a change after it costs its `link`.
typedef struct {
    int64_t n, m, groups, level_count, rows;
    const double *left, *right, *place, *link, *lower, *upper, *levels, *l1, *S, *A;
    const double *budgets, *low, *high;
    double length, price, tallest, cell;
    bool on_values;
} Task;

#define MOST 48  // runs in a move

// Entries that a move shifts by the same amount from the same value
typedef struct {
    int64_t from, to;
    double old, step;
} Run;

typedef struct {
    const Task *q;
    double *x, *slope, *sizes, temperature;
    int64_t shorts, count;
    uint64_t seed;
    Run runs[MOST];
} Walk;

#define X(c, t) w->x[(c) * w->q->n + (t)]
#define IN_GROUP(c, g) \
    for (int64_t c = w->q->groups > 1 ? (g) : 0, c##_end = w->q->groups > 1 ? (g) + 1 : w->q->m; c < c##_end; c++)

INLINE double jump(const Walk *w, int64_t g, int64_t t) {
    double sum = 0;
    IN_GROUP(c, g) sum += fabs(X(c, t + 1) - X(c, t));
    return sum;
}

INLINE bool is_set(const Walk *w, int64_t g, int64_t t) {
    IN_GROUP(c, g) if (X(c, t) != 0) return true;
    return false;
}

INLINE int64_t start_of(const Walk *w, int64_t g, int64_t t) {
    while (t > 0 && !jump(w, g, t - 1)) t--;
    return t;
}

INLINE int64_t end_of(const Walk *w, int64_t g, int64_t t) {
    while (t + 1 < w->q->n && !jump(w, g, t)) t++;
    return t + 1;
}

// Add a group's support from a to b, and its pieces there that are too short, with a sign.
static void tally(Walk *w, int64_t g, int64_t a, int64_t b, int sign) {
    const Task *q = w->q;
    double size = 0;
    for (int64_t t = a, start = a; t < b; t++) {
        double height = t + 1 < b ? jump(w, g, t) : 0;
        if (q->on_values) {
            size += is_set(w, g, t) * q->place[t];
            if (t + 1 < b && (is_set(w, g, t) || is_set(w, g, t + 1))) size += q->link[t];
        } else if (height) size += q->link[t] * (q->tallest ? height / q->tallest : 1);
        if (q->length && (height || t + 1 == b)) {
            w->shorts += sign * (q->right[t] - q->left[start] < q->length);
            start = t + 1;
        }
    }
    w->sizes[g] += sign * size;
}

static bool is_level(const Walk *w, int64_t t) {
    EACH(l, w->q->level_count) {
        bool same = true;
        EACH(c, w->q->m) same &= X(c, t) == w->q->levels[l * w->q->m + c];
        if (same) return true;
    }
    return false;
}

// Give the stretches from a to b a value, in one component or, for -1, in all.
static bool put(Walk *w, int64_t only, int64_t a, int64_t b, const double *value) {
    const Task *q = w->q;
    for (int64_t c = MAX(only, 0); c < (only < 0 ? q->m : only + 1); c++) {
        int64_t g = q->groups > 1 ? c : 0, from = MAX(a - 1, 0), to = MIN(b + 1, q->n);
        if (q->length) from = start_of(w, g, from), to = end_of(w, g, to - 1);
        tally(w, g, from, to, -1);
        Run *last = NULL;
        for (int64_t i = c * q->n + a; i < c * q->n + b; i++) {
            if (value[c] < q->lower[i] || value[c] > q->upper[i]) return false;
            if (w->x[i] == value[c]) continue;
            if (!last || last->to < i || last->old != w->x[i]) {
                if (w->count == MOST) return false;
                *(last = w->runs + w->count++) = (Run){i, i, w->x[i], value[c] - w->x[i]};
            }
            w->x[i] = value[c], last->to++;
        }
        tally(w, g, from, to, 1);
    }
    if (q->level_count && q->m > 1 && only >= 0) for (int64_t t = a; t < b; t++) {
        bool fresh = t == a;
        EACH(c, q->m) fresh = fresh || X(c, t) != X(c, t - 1);
        if (fresh && !is_level(w, t)) return false;
    }
    return true;
}

INLINE double block(const Task *q, int64_t a, int64_t b, int64_t c, int64_t d) {
    const double *low = q->S + a * (q->n * q->m + 1), *high = q->S + b * (q->n * q->m + 1);
    return (high[d] - high[c]) - (low[d] - low[c]);
}

// A level, or a draw near the best value, for a part of a piece.
static void draw(Walk *w, int64_t a, int64_t b, double *value) {
    const Task *q = w->q;
    if (q->level_count) {
        memcpy(value, q->levels + below(&w->seed, q->level_count) * q->m, q->m * sizeof(double));
        return;
    }
    bool zero = (q->on_values || q->l1[q->n * q->m] > 0) && below(&w->seed, 4) == 0;
    EACH(c, q->m) {
        int64_t i = c * q->n + a, j = c * q->n + b;
        double bend = MAX(block(q, i, j, i, j), 1e-300), slope = w->slope[j] - w->slope[i];
        double noise = 3.46 * (uniform(&w->seed) - 0.5) * sqrt(w->temperature / bend);
        double best = w->x[i] - slope / bend + noise, kink = (q->l1[j] - q->l1[i]) / bend;
        value[c] = clip(zero ? 0 : best - clip(best, -kink, kink), q->lower[i], q->upper[i]);
    }
}

// One change at or near stretch t, over about this width. It leaves t at a further place.
static bool change(Walk *w, int64_t only, int64_t *t, int64_t width, int64_t kind) {
    const Task *q = w->q;
    int64_t g = q->groups > 1 ? MAX(only, 0) : 0, a = start_of(w, g, *t), b = end_of(w, g, *t);
    int64_t here = *t, hop = below(&w->seed, 3);
    bool leftwards = below(&w->seed, 2);
    double value[q->m];
    *t = hop == 0 ? here : hop == 1 ? MAX(a - 1, 0) : MIN(b, q->n - 1);
    if (kind < 6 && b - a < q->n) {  // a neighbour takes a part of the piece, or all
        leftwards = a == 0 ? false : b == q->n || leftwards;
        EACH(c, q->m) value[c] = X(c, leftwards ? a - 1 : b);
        width = kind == 5 ? b - a : width;
        return leftwards ? put(w, only, a, MIN(a + width, q->n), value)
                         : put(w, only, MAX(b - width, 0), b, value);
    }
    if (kind == 7) a = leftwards ? a : here, b = leftwards ? here + 1 : b;
    if (kind > 7) {
        while (here + width < b && q->right[here + width - 1] - q->left[here] < q->length) width++;
        a = here, b = MIN(here + width, b);
    }
    draw(w, a, b, value);
    return put(w, only, a, b, value);
}

// The excess over the budgets, the short pieces, and the excess over the limits, in about cells.
static void breaches(const Walk *w, const double *sums, double *amounts) {
    const Task *q = w->q;
    amounts[0] = amounts[2] = 0, amounts[1] = w->shorts;
    EACH(g, q->groups) amounts[0] += MAX(w->sizes[g] - q->budgets[g], 0) / q->cell;
    EACH(r, q->rows) amounts[2] += MAX(MAX(sums[r] - q->high[r], q->low[r] - sums[r]), 0);
}

// Cool from `hot` to `cold`. `slope` is the gradient at x, summed up, and the limits count from x.
// A breach has a price, which rises while it lasts and falls while there is none, until the `soft`
// share of the moves is over. Returns the energy of the `best` feasible point less that of x.
double anneal(const Task *q, double *x, double *slope, double hot, double cold, double soft,
              int64_t moves, int64_t seed, double *best) {
    int64_t size = q->n * q->m, t = 0;
    double sizes[q->groups], before[q->groups], sums[q->rows + 1], next[q->rows + 1], now[3], then[3];
    double prices[3], energy = 0, least = INFINITY, cooling = pow(cold / hot, 1.0 / moves);
    Walk walk = {q, x, slope, sizes, hot, 0, 0, seed}, *w = &walk;
    EACH(g, q->groups) sizes[g] = 0, tally(w, g, 0, q->n, 1);
    EACH(r, q->rows) sums[r] = 0;
    EACH(k, 3) prices[k] = soft ? hot : 1e30 * hot;
    breaches(w, sums, now);
    EACH(move, moves) {
        if (energy < least && !(now[0] || now[1] || now[2]))
            least = energy, memcpy(best, x, size * sizeof(double));
        w->temperature *= cooling, w->count = 0;
        EACH(k, 3) {
            double factor = now[k] || move > soft * moves ? 1.004 : 0.996;
            prices[k] = clip(prices[k] * factor, w->temperature, 1e30 * hot);
        }
        int64_t shorts = w->shorts, only = -1, parts = 1 + below(&w->seed, 2) + !below(&w->seed, 8);
        int64_t width = pow(q->n, square(uniform(&w->seed)));
        memcpy(before, sizes, sizeof sizes);
        bool valid = true;
        EACH(part, parts) if (valid) {
            if (below(&w->seed, part ? 4 : 2) == 0) t = below(&w->seed, q->n);
            if (!part || below(&w->seed, 2)) only = below(&w->seed, q->m);
            if (q->m > 1 && below(&w->seed, 4) < (q->groups > 1 ? 1 : 3)) only = -1;
            if (part && below(&w->seed, 2)) width = pow(q->n, square(uniform(&w->seed)));
            valid = change(w, only, &t, width, below(&w->seed, 10));
        }
        double rise = 0, charge = 0;
        memcpy(next, sums, sizeof sums);
        if (valid) EACH(j, w->count) {
            const Run *a = w->runs + j;
            rise += a->step * (slope[a->to] - slope[a->from]);
            rise += (fabs(a->old + a->step) - fabs(a->old)) * (q->l1[a->to] - q->l1[a->from]);
            EACH(l, j + 1) {
                const Run *b = w->runs + l;
                rise += a->step * b->step * block(q, a->from, a->to, b->from, b->to) / (1 + (l == j));
            }
            const double *row = q->A;
            EACH(r, q->rows) next[r] += a->step * (row[a->to] - row[a->from]), row += size + 1;
        }
        EACH(g, q->groups) rise += q->price * (sizes[g] - before[g]);
        breaches(w, next, then);
        EACH(k, 3) charge += prices[k] * (then[k] - now[k]);
        if (valid && rise + charge < -w->temperature * log(uniform(&w->seed))) {
            EACH(j, w->count) {
                const Run *a = w->runs + j;
                const double *low = q->S + a->from * (size + 1), *high = q->S + a->to * (size + 1);
                EACH(i, size + 1) slope[i] += a->step * (high[i] - low[i]);
            }
            energy += rise, memcpy(sums, next, sizeof sums), memcpy(now, then, sizeof now);
            continue;
        }
        for (const Run *a = w->runs + w->count; a-- > w->runs;)
            for (int64_t i = a->from; i < a->to; i++) x[i] = a->old;
        w->shorts = shorts, memcpy(sizes, before, sizeof sizes);
    }
    return least;
}
