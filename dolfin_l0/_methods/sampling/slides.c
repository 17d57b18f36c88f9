// Metropolis moves for labels that may be mixtures. See slides.py for the prior and the labels.
#include "chain.h"

// `count` kinds, with so many `steps` from each towards each other. A label has a `kind`, and the
// `other` kind that it leans to by its `step`, which is 0 if it is pure.
typedef struct {
    int64_t count, steps;
    const uint8_t *kind, *other, *step;
} Mixtures;

// `pure` is the chain with kinds for its labels. `near` counts each vertex's neighbours by kind.
// Since the last move, the prior has changed by `odds`, and so many more vertices are `stranded`:
// they lean to a kind that no neighbour has.
typedef struct {
    Chain chain, pure;
    const Mixtures *x;
    int32_t *near;
    double odds, grown;
    int64_t stranded;
} Walker;

void census(const Ground *g, const Mixtures *x, const uint8_t *labels, int32_t *near) {
    Chain chain = {.g = g}, *c = &chain;
    memset(near, 0, g->n * x->count * sizeof *near);
    EACH(v, g->n) NEAR(w, v) near[v * x->count + x->kind[labels[w]]]++;
}

// How many other kinds the neighbours of v have.
INLINE int others(const Walker *s, int64_t v) {
    int count = 0;
    EACH(b, s->x->count) count += b != s->pure.labels[v] && s->near[v * s->x->count + b];
    return count;
}

// Take the prior of v's label into the walker's, or with the `sign` -1 out of it.
INLINE void weigh(Walker *s, int64_t v, int sign) {
    const Mixtures *x = s->x;
    int label = s->chain.labels[v], count = others(s, v);
    if (x->step[label] && !s->near[v * x->count + x->other[label]]) s->stranded += sign;
    else if (count) {
        double choices = x->step[label] ? 2.0 * x->steps * count : 2.0;
        s->odds = sign > 0 ? s->odds / choices : s->odds * choices;
    }
}

static void relabel(Walker *s, int64_t v, int label) {
    Chain *c = &s->chain;
    int a = s->pure.labels[v], b = s->x->kind[label];
    if (a != b) {
        s->grown += growth(&s->pure, v, b);
        NEAR(w, v) {
            weigh(s, w, -1);
            s->near[w * s->x->count + a]--, s->near[w * s->x->count + b]++;
            weigh(s, w, 1);
        }
    }
    weigh(s, v, -1);
    c->labels[v] = label, s->pure.labels[v] = b;
    weigh(s, v, 1);
}

// A vertex's move from one label to another, on the line between two kinds.
typedef struct { int32_t v, from, to, low, high; } Move;

// The number of ways in which a slide may see the present label, or 0 if it is not on this line.
INLINE double ways(const Walker *s, const Move *move) {
    int label = s->chain.labels[move->v];
    if (s->x->step[label]) return 1;
    bool along = s->near[move->v * s->x->count + move->low + move->high - label];
    return along * others(s, move->v) * s->x->steps;
}

INLINE double rate(const Walker *s, int64_t v) { return others(s, v) ? 0.5 : s->chain.g->anyhow; }

static void attempt(Walker *s, const Move *moves, int64_t count, bool flip) {
#define STEP(j, i) (c->values[moves[j].to * m + i] - c->values[moves[j].from * m + i])
    Chain *c = &s->chain;
    const Model *q = c->q;
    int64_t m = c->g->m;
    double rest = 0, modes = 0;
    EACH(j, count) if (!allowed(c, moves[j].v, moves[j].to, m)) return;
    s->odds = 1, s->grown = 0, s->stranded = 0;
    EACH(j, count) s->odds *= flip ? 1 / rate(s, moves[j].v) : ways(s, moves + j);
    EACH(j, count) {
        EACH(i, m) rest += STEP(j, i) * rest_slope(c, moves[j].v * m + i, m) / 2;
        relabel(s, moves[j].v, moves[j].to);
        EACH(i, m) rest += STEP(j, i) * rest_slope(c, moves[j].v * m + i, m) / 2;
    }
    EACH(j, count) {
        double back = flip ? 1 / rate(s, moves[j].v) : ways(s, moves + j);
        s->odds = back && !s->stranded ? s->odds / back : 0;
    }
    bool tried = s->odds > 0, fused = q->dense && m == 1;
    if (tried && fused) {
        const double *first = q->U + moves[0].v * q->k, *last = q->U + moves[count - 1].v * q->k;
        modes = bent(first, STEP(0, 0), last, count > 1 ? STEP(1, 0) : 0, c->r.weights, c->z, q->k);
    } else if (tried) EACH(j, count) EACH(i, m) modes += shifted(c, moves[j].v * m + i, STEP(j, i));
    double energy = c->r.scale * (rest + modes) + c->r.price * s->grown;
    bool taken = tried && energy < log(s->odds / uniform(&c->seed));
    if (tried && taken == fused) EACH(j, count) EACH(i, m) {
        add(q, moves[j].v * m + i, taken ? STEP(j, i) : -STEP(j, i), NULL, c->z);
    }
    if (taken) *c->rest += rest, *c->support += s->grown;
    else EACH(j, count) relabel(s, moves[j].v, moves[j].from);
}

// Plan to move v so many places along a line, on which each pure end takes `steps` of them.
INLINE bool planned(Walker *s, int32_t v, int64_t length, Move *move) {
    const Mixtures *x = s->x;
    int64_t from = s->chain.labels[v], a = x->kind[from], b = x->other[from], S = x->steps;
    int64_t place = S - 1 + x->step[from], count = others(s, v);
    if (!count) return false;
    if (!x->step[from]) {
        int64_t choice = below(&s->chain.seed, count);
        EACH(k, x->count) if (k != a && s->near[v * x->count + k] && choice-- == 0) b = k;
        place = below(&s->chain.seed, S);
    }
    *move = (Move){v, from, from, MIN(a, b), MAX(a, b)};
    place += a < b ? length : -length;
    if (place < 0 || place >= 4 * S) return false;
    if (place >= 2 * S) place = 4 * S - 1 - place, a = b, b = move->low + move->high - a;
    move->to = place < S ? a : x->count + (a * (x->count - 1) + b - (b > a)) * S + place - S;
    return true;
}

// v slides, and another vertex may slide as far the other way, which can cancel in the stiff modes.
INLINE void slide(Walker *s, int32_t v, int32_t w) {
    Move moves[2];
    int64_t length = exp(uniform(&s->chain.seed) * log(4.0 * s->x->steps));
    length *= bits(&s->chain.seed) & 1 ? 1 : -1;
    if (!planned(s, v, length, moves) || (w != v && !planned(s, w, -length, moves + 1))) return;
    if (moves[0].to != moves[0].from) attempt(s, moves, 1 + (w != v), false);
}

// A pure vertex takes any other kind, by which regions begin and end.
INLINE void flip(Walker *s, int32_t v) {
    int from = s->chain.labels[v], to = below(&s->chain.seed, s->x->count - 1);
    if (!s->x->step[from]) attempt(s, &(Move){v, from, to + (to >= from)}, 1, true);
}

// So many sweeps over this rank's vertices. There are `all` with the ghosts.
Status walk(const Ground *g, const Model *q, const Prior *p, const Mixtures *x,
            const double *weights, double scale, double price, uint8_t *labels, double *book,
            int32_t *near, int64_t all, int64_t sweeps, int64_t seed) {
    SCRATCH(uint8_t, kinds, all);
    EACH(v, all) kinds[v] = x->kind[labels[v]];
    Walker walker = {opened(g, q, p, labels, book), {.g = g, .labels = kinds}, x, near}, *s = &walker;
    Chain *c = &s->chain;
    c->r = (Rung){weights, scale, price}, c->seed = seed;
    EACH(sweep, sweeps) {
        int64_t next = gap(c);
        EACH(v, g->n) {
            bool due = v == next;
            next += due ? 1 + gap(c) : 0;
            if (others(s, v) ? bits(&c->seed) & 1 : due) flip(s, v);
            if (!others(s, v)) continue;
            slide(s, v, v);
            EACH(j, q->dense ? g->pairs : 1) {
                int32_t w = g->partners[v * PARTNERS + below(&c->seed, PARTNERS)];
                slide(s, v, j == 1 ? below(&c->seed, g->n) : w);
            }
        }
    }
    return DONE;
}
