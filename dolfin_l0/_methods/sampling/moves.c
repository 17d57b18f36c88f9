// Metropolis moves that leave exp(-energy) as it is.
#include "chain.h"

// Add v's rows to t, S and W, or take them off. Its columns too, if they are to be `mirrored`.
static void enter(Chain *c, int64_t v, double sign, bool mirrored) {
    const Model *q = c->q;
    int64_t m = c->g->m, size = c->p->size;
    if (size && c->labels[v] != HELD) EACH(a, m) {
        int64_t dof = v * m + a, i = slot(c, dof, m);
        add(q, dof, sign, NULL, c->W + i * q->k);
        c->t[i] += sign * q->slope[dof];
        ROW(e, R, dof) {
            int64_t other = q->R_index[e], j = slot(c, other, m);
            if (j < 0) continue;
            c->t[i] -= sign * q->R[e] * q->centre[other];
            c->S[i * size + j] += sign * q->R[e];
            if (mirrored && (other < v * m || other >= v * m + m)) c->S[j * size + i] += sign * q->R[e];
        }
    }
}

// This rank's part of t, S and W.
void tally(const Ground *g, const Model *q, const Prior *p, uint8_t *labels, double *book) {
    Chain c = opened(g, q, p, labels, book);
    EACH(v, g->n) enter(&c, v, 1, false);
}

INLINE int64_t degree(const Chain *c, int64_t v) {
    return c->g->first_neighbour[v + 1] - c->g->first_neighbour[v];
}

// How many neighbours of v have another label.
INLINE int32_t strangers(const Chain *c, int64_t v) {
    int32_t count = 0;
    NEAR(w, v) count += c->labels[w] != c->labels[v];
    return count;
}

// In how many of 256 cases v tries a move. With few strangers, most would fail by their outline.
INLINE int eagerness(const Chain *c, int64_t v, int32_t strangers) {
    float share = 2.0f * strangers / (degree(c, v) + 1e-3f);
    return MIN((strangers > 0) + 255 * share * share * share, 255);
}

// Try to give the label b to these vertices, which have the label a; or to `swap` those of two.
// The reverse is proposed `odds` times as often.
INLINE void attempt(Chain *c, const int32_t *vertices, int64_t count, int a, int b, bool swap,
                    double odds, int64_t m) {
#define FROM(j) (swap && j ? b : a)
#define TO(j) (swap && j ? a : b)
#define STEP(j, i) (c->values[TO(j) * m + i] - c->values[FROM(j) * m + i])
    const Model *q = c->q;
    EACH(j, count) if (!allowed(c, vertices[j], TO(j), m)) return;
    double grown = 0, rest = 0, modes = 0;
    EACH(j, count) {  // each sees the earlier ones as done, and the trapezoid rule is exact
        int64_t v = vertices[j];
        grown += growth(c, v, TO(j));
        EACH(i, m) rest += STEP(j, i) * rest_slope(c, v * m + i, m) / 2;
        c->labels[v] = TO(j);
        EACH(i, m) rest += STEP(j, i) * rest_slope(c, v * m + i, m) / 2;
    }
    bool fused = q->dense && m == 1 && count <= 2;
    if (fused) {
        const double *first = q->U + vertices[0] * q->k, *last = q->U + vertices[count - 1] * q->k;
        modes = bent(first, STEP(0, 0), last, count > 1 ? STEP(1, 0) : 0, c->r.weights, c->z, q->k);
    } else EACH(j, count) EACH(i, m) modes += shifted(c, vertices[j] * m + i, STEP(j, i));
    double energy = c->r.scale * (rest + modes) + c->r.price * grown;
    double chance = energy < 30 ? odds * exp(-energy) / uniform(&c->seed) : 0;
    if (swap) EACH(j, 2) if (chance > 1) chance *= eagerness(c, vertices[j], strangers(c, vertices[j])) / 256.0;
    bool taken = chance > 1;
    EACH(j, count) c->labels[vertices[j]] = FROM(j);
    if (taken == fused) EACH(j, count) EACH(i, m) {
        add(q, vertices[j] * m + i, taken ? STEP(j, i) : -STEP(j, i), NULL, c->z);
    }
    if (!taken) return;
    *c->rest += rest, *c->support += grown;
    EACH(j, count) {
        int64_t v = vertices[j];
        enter(c, v, -1, true);
        NEAR(w, v) {
            int change = (c->labels[w] == FROM(j)) - (c->labels[w] == TO(j));
            c->rough[v] += change;
            if (w < c->g->n) c->eager[w] = eagerness(c, w, c->rough[w] += change);
        }
        c->eager[v] = eagerness(c, v, c->rough[v]);
        c->labels[v] = TO(j);
        enter(c, v, 1, true);
    }
}

// v takes the label of a stranger or, `anyhow`, any label.
INLINE void flip(Chain *c, int32_t v, bool anyhow, int64_t m) {
    const Ground *g = c->g;
    int a = c->labels[v], b = a;
    int32_t count = degree(c, v), olds = count - c->rough[v], news = 0;
    int64_t place = below(&c->seed, anyhow ? g->materials : c->rough[v]);
    if (anyhow) b = place;
    else NEAR(w, v) b = c->labels[w] != a && place-- == 0 ? c->labels[w] : b;
    if (a == b) return;
    NEAR(w, v) news += c->labels[w] == b;
    double even = 256 * g->anyhow / (1 - g->anyhow) / g->materials;
    double forth = even + (double)c->eager[v] * news / MAX(count - olds, 1);
    double back = even + (double)eagerness(c, v, count - news) * olds / MAX(count - news, 1);
    attempt(c, &v, 1, a, b, false, back / forth, m);
}

INLINE uint32_t dice(uint64_t *state) { return (*state = *state * 6364136223846793005 + 1) >> 32; }

// Two vertices of the outlines may swap their labels, which can cancel in the stiff modes.
INLINE void trade(Chain *c, int32_t v, int32_t w, uint32_t dice, int64_t m) {
    int a = c->labels[v], b = c->labels[w], chance = (a != b) * c->eager[v] * c->eager[w];
    if ((dice & 65535) < chance) attempt(c, (int32_t[]){v, w}, 2, a, b, true, 65536.0 / chance, m);
}

// A whole region takes a material that does not border on it, if it lies within this rank and has
// at most so many vertices.
static void recolour(Chain *c, int32_t *region, int64_t most) {
    int32_t v = below(&c->seed, c->g->n);
    int a = c->labels[v], b = below(&c->seed, c->g->materials);
    if (a == b || a == HELD) return;
    int64_t count = 1;
    bool whole = true;
    region[0] = v, c->rough[v] = ~c->rough[v];  // marks those that have been reached
    for (int64_t j = 0; j < count && whole; j++) NEAR(w, region[j]) {
        bool joins = c->labels[w] == a && (w >= c->g->n || c->rough[w] >= 0);
        whole &= c->labels[w] != b && !(joins && (w >= c->g->n || count == most));
        if (joins && whole) region[count++] = w, c->rough[w] = ~c->rough[w];
    }
    EACH(j, count) c->rough[region[j]] = ~c->rough[region[j]];
    if (whole) attempt(c, region, count, a, b, false, 1, c->g->m);
}

// Given the labels, the values are normal within their bounds. Slice steps go along directions in
// which they are independent. `work` takes size (size + 2) numbers.
static void revalue(Chain *c, double *work) {
    int64_t size = c->p->size, k = c->q->k, count = 0, open[size];
    EACH(i, size) if (c->low[i] < c->high[i]) open[count++] = i;
    double *L = work, *y = L + count * count, *d = y + count, old[size];
    memcpy(old, c->values, sizeof old);
    EACH(a, count) {  // the Hessian is L Lᵀ, and y = L⁻¹ gradient is standard normal
        int64_t i = open[a];
        EACH(b, a + 1) {
            int64_t j = open[b];
            double entry = c->S[i * size + j] + inner(c->W + i * k, c->W + j * k, c->r.weights, k);
            entry = c->r.scale * entry * (1 + 1e-13 * (a == b)) + (a == b) * c->p->precision[i];
            entry -= inner(L + a * count, L + b * count, NULL, b);
            if (a == b && !(entry > 0)) return;
            L[a * count + b] = a == b ? sqrt(entry) : entry / L[b * count + b];
        }
        y[a] = c->t[i] + inner(c->S + i * size, old, NULL, size) + inner(c->W + i * k, c->z, c->r.weights, k);
        y[a] = c->r.scale * y[a] + c->p->precision[i] * (old[i] - c->p->mean[i]);
        y[a] = (y[a] - inner(L + a * count, y, NULL, a)) / L[a * count + a];
    }
    EACH(step, 2 * count) {
        int64_t a = below(&c->seed, count);
        double reach = sqrt(square(y[a]) - 2 * log(uniform(&c->seed)));
        double least = -reach - y[a], most = reach - y[a];
        for (int64_t b = a; b >= 0; b--) {  // d = L⁻ᵀ eₐ
            d[b] = b == a;
            for (int64_t l = b + 1; l <= a; l++) d[b] -= L[l * count + b] * d[l];
            if ((d[b] /= L[b * count + b]) == 0) continue;
            int64_t i = open[b];
            double down = (c->low[i] - c->values[i]) / d[b], up = (c->high[i] - c->values[i]) / d[b];
            least = MAX(least, MIN(down, up)), most = MIN(most, MAX(down, up));
        }
        double length = least + (most - least) * uniform(&c->seed);
        y[a] += length;
        EACH(b, a + 1) {
            int64_t i = open[b];
            c->values[i] = clip(c->values[i] + length * d[b], c->low[i], c->high[i]);
        }
    }
    EACH(a, count) {
        int64_t i = open[a];
        double step = c->values[i] - old[i], bend = 0;
        EACH(j, size) bend += c->S[i * size + j] * (old[j] + c->values[j]) / 2;
        *c->rest += step * (c->t[i] + bend);
        EACH(j, k) c->z[j] += step * c->W[i * k + j];
    }
}

INLINE void sweep(Chain *c, double *work, int64_t m) {
    const Ground *g = c->g;
    int64_t stride = c->p->every ? c->p->every : g->n;
    int64_t next = gap(c);  // the next vertex that ignores its neighbours
    uint64_t state = bits(&c->seed), eight;
    for (int64_t start = 0; start < g->n; start += stride) {
        for (int64_t v = start, end = MIN(start + stride, g->n); v < end; v++) {
            memcpy(&eight, c->eager + v, 8);
            int64_t quiet = MIN(eight ? __builtin_ctzll(eight) / 8 : 8, next - v);
            if (quiet) {
                v += MIN(quiet, end - v) - 1;
                continue;
            }
            if (v == next) flip(c, v, true, m), next += 1 + gap(c);
            else if (dice(&state) >> 24 < c->eager[v]) flip(c, v, false, m);
            EACH(j, g->pairs) {
                uint32_t cast = dice(&state);
                int32_t w = j ? g->partners[v * PARTNERS + (cast >> 27)] : (uint64_t)dice(&state) * g->n >> 32;
                trade(c, v, w, cast >> 8, m);
            }
        }
        if (c->p->every) revalue(c, work);
    }
}

// So many sweeps over this rank's vertices. `limits` has the values' lower bounds, then the upper.
Status walk(const Ground *g, const Model *q, const Prior *p, const double *weights, double scale,
            double price, uint8_t *labels, double *book, const double *limits, int64_t sweeps,
            int64_t seed) {
    SCRATCH(int32_t, rough, 2 * g->n);
    SCRATCH(uint8_t, eager, g->n + 8);
    SCRATCH(double, work, p->size * (p->size + 2));
    Chain chain = opened(g, q, p, labels, book), *c = &chain;
    c->r = (Rung){weights, scale, price}, c->seed = seed, c->rough = rough, c->eager = eager;
    c->low = limits, c->high = limits + p->size;
    EACH(v, g->n) if ((rough[v] = strangers(c, v))) eager[v] = eagerness(c, v, rough[v]);
    if (p->size) revalue(c, work);
    if (!g->n) return DONE;
    EACH(j, sweeps) {
        if (g->m == 1) sweep(c, work, 1);
        else sweep(c, work, g->m);
        recolour(c, rough + g->n, MAX(g->n / 4, 64));
    }
    return DONE;
}

// The partners of each of n vertices: the ends of short random walks among them.
void pair_off(int64_t n, const int64_t *first, const int32_t *neighbours, int64_t farthest,
              int32_t *partners) {
    uint64_t seed = 0;
    EACH(v, n) EACH(j, PARTNERS) {
        int64_t w = v;
        EACH(step, 1 + j % farthest) if (first[w] < first[w + 1]) {
            int32_t next = neighbours[first[w] + below(&seed, first[w + 1] - first[w])];
            w = next < n && next != v ? next : w;
        }
        partners[v * PARTNERS + j] = w;
    }
}

// For each value, this rank's greatest lower bound, and its least upper bound negated.
void confine(const Ground *g, const uint8_t *labels, int64_t size, double *limits) {
    EACH(v, g->n) if (labels[v] != HELD) EACH(a, g->m) {
        double *own = limits + labels[v] * g->m + a;
        *own = MAX(*own, g->lower[v * g->m + a]), own[size] = MAX(own[size], -g->upper[v * g->m + a]);
    }
}
