// The walk of moves.py
#include "../../../_backend/kernels.h"

#define SMALLEST 3  // vertices; in a smaller region, one move changes the curvature too much
#define CHOICES 6   // neighbouring labels that a node considers
#define BELOW 0.3   // the share of the price that counts below the budget

// The fields of the three classes in moves.py, with their sizes: the first `movable` of the `nodes`
// move, among `count` labels with m components, and p values follow the moves.
typedef struct {
    int64_t corners, movable, nodes, count, m, p, zero;
    bool levels, free_vertices;
    const int32_t *cells, *star;
    const int64_t *units, *first, *slots, *owners;
    const double *lower, *upper, *H;
    int32_t *labels;
    int64_t *sizes;
    double *values, *low, *high, *G, *W, *A, *r;
} Band;

// `usual` receives the price, averaged over the last steps.
typedef struct {
    int64_t excess, steps, seed;
    double gamma, temperature, roughness, unit, usual;
    bool priced;
    const double *gumbel;
} Schedule;

// A node's neighbouring labels, and the support that taking each of them, or none, would add
typedef struct {
    bool listed, asleep;
    int32_t found, choices[CHOICES];
    int64_t costs[CHOICES], held, barred;
} Node;

// G belongs to the values less their `shift`, which spares its update when they move. `inverse` is
// that of A for the values that are free. `energy` is the change of f so far.
typedef struct {
    double *shift, *inverse, *w, *g, *delta, *own, energy;
    bool *free;
} Work;

#define AROUND(cell, v) \
    for (int64_t e = b->first[v], cell; e < b->first[v + 1] && (cell = b->star[e], 1); e++)

// The inverse of the free rows and columns of A, less those that depend on the others
static void invert(const Band *b, const Work *t) {
    int64_t p = b->p;
    double *inverse = t->inverse;
    EACH(i, p) EACH(j, p) inverse[i * p + j] = t->free[i] && t->free[j] ? b->A[i * p + j] : 0;
    EACH(k, p) {
        double pivot = inverse[k * p + k];
        double scale = pivot > 1e-9 * fabs(b->A[k * p + k]) ? 1 / pivot : 0;
        EACH(i, p) if (i != k) {
            double factor = inverse[i * p + k] * scale;
            EACH(j, p) inverse[i * p + j] -= factor * inverse[k * p + j];
            inverse[i * p + k] = -factor;
        }
        EACH(j, p) inverse[k * p + j] *= scale;
        inverse[k * p + k] = scale;
    }
}

WIDE static void add_row(double *restrict sum, double factor, const double *row, int64_t length) {
    EACH(c, length) sum[c] += factor * row[c];
}

// The place of a label among a node's choices; `found` if it is not one.
INLINE int place_of(const Node *node, int32_t label) {
    int j = 0;
    while (j < node->found && node->choices[j] != label) j++;
    return j;
}

// A cell is flat if its other nodes agree on a label, and v takes it.
static void list_choices(const Band *b, int64_t v, Node *node) {
    int32_t a = b->labels[v];
    int64_t flat[CHOICES + 1] = {0};
    node->found = node->held = 0, node->listed = true;
    b->labels[v] = -1;
    AROUND(cell, v) {
        int32_t top = -1;
        uint32_t bottom = UINT32_MAX;
        EACH(c, b->corners) {
            int32_t label = b->labels[b->cells[cell * b->corners + c]];
            top = MAX(top, label), bottom = MIN(bottom, (uint32_t)label);
        }
        if (b->corners == 1 && b->zero >= b->count) continue;
        if (b->corners == 1) bottom = top = b->zero;  // v alone has to take the label of zero
        EACH(side, 2) {
            int32_t label = side ? (int32_t)bottom : top;
            if (label != a && node->found < CHOICES && place_of(node, label) == node->found)
                node->choices[node->found++] = label;
        }
        if ((int64_t)top == bottom && (b->zero < 0 || top == b->zero))
            *(top == a ? &node->held : &flat[place_of(node, top)]) += b->units[cell];
    }
    EACH(j, node->found) node->costs[j] = node->held - flat[j];
    b->labels[v] = a;
}

INLINE void read_gradient(const Band *b, const Work *t, int64_t m, int64_t v) {
    EACH(k, m) {
        double g = b->G[v * m + k];
        EACH(j, b->p) g += b->W[j * b->nodes * m + v * m + k] * t->shift[j];
        t->g[k] = g;
    }
}

// Set `delta` for a move of v to the label c, or with c < 0 to its own best value. Returns whether
// its bounds allow that.
INLINE bool aim(const Band *b, const Work *t, int64_t m, int64_t v, int32_t c) {
    bool allowed = true;
    EACH(k, m) {
        int64_t dof = v * m + k;
        double value, old = b->values[b->labels[v] * m + k];
        if (c >= 0) {
            value = b->values[c * m + k];
            allowed &= b->lower[dof] <= value && value <= b->upper[dof];
        } else {
            double curvature = b->H[dof * b->nodes * m + dof];
            value = old - (curvature > 0 ? t->g[k] / curvature : 0);
            value = clip(value, b->lower[dof], b->upper[dof]);
        }
        t->delta[k] = value - old;
    }
    return allowed;
}

// Component k of the gradient at v, after its move by `delta`
INLINE double pushed(const Band *b, const Work *t, int64_t m, int64_t v, int64_t k) {
    double push = t->g[k];
    EACH(c, m) push += b->H[(v * m + k) * b->nodes * m + v * m + c] * t->delta[c];
    return push;
}

// What that move adds to f, once the large regions' values have followed
INLINE double effect(const Band *b, const Work *t, int64_t m, int64_t v, int32_t c) {
    int64_t p = b->p, from = b->slots[b->labels[v]], to = c >= 0 ? b->slots[c] : -1;
    double sum = 0, *w = t->w;
    EACH(k, m) {
        double push = pushed(b, t, m, v, k);
        sum += 0.5 * t->delta[k] * (t->g[k] + push);
        EACH(j, p) w[j] = (k ? w[j] : 0) + b->W[j * b->nodes * m + v * m + k] * t->delta[k];
        if (from >= 0) w[from + k] -= push;
        if (to >= 0) w[to + k] += push;
    }
    EACH(j, p) {
        double row = 0.5 * t->inverse[j * p + j] * w[j];
        EACH(i, j) row += t->inverse[j * p + i] * w[i];
        sum -= row * w[j];
    }
    return sum;
}

// Give v the label c, and bring the model up to date.
static void relabel(const Band *b, Work *t, int64_t v, int32_t c) {
    int64_t m = b->m, p = b->p, size = b->nodes * m;
    int32_t a = b->labels[v];
    read_gradient(b, t, m, v);
    EACH(k, m) {
        t->delta[k] = b->values[c * m + k] - b->values[a * m + k];
        b->low[c * m + k] = MAX(b->low[c * m + k], b->lower[v * m + k]);
        b->high[c * m + k] = MIN(b->high[c * m + k], b->upper[v * m + k]);
        EACH(j, p) b->r[j] += b->W[j * size + v * m + k] * t->delta[k];
    }
    EACH(k, m) {
        int64_t dof = v * m + k;
        double push = pushed(b, t, m, v, k), amount = t->delta[k];
        t->energy += 0.5 * t->delta[k] * (t->g[k] + push);
        EACH(side, 2) if (b->slots[side ? c : a] >= 0) {
            int64_t slot = b->slots[side ? c : a] + k;
            double sign = side ? 1 : -1;
            b->r[slot] += sign * push;
            amount -= sign * t->shift[slot];
            EACH(j, p) b->A[j * p + slot] += sign * b->W[j * size + dof];
            add_row(b->W + slot * size, sign, b->H + dof * size, size);
            EACH(j, p) b->A[slot * p + j] += sign * b->W[j * size + dof];
        }
        add_row(b->G, amount, b->H + dof * size, size);
    }
    b->labels[v] = c, b->sizes[a]--, b->sizes[c]++;
}

// The place of the j-th following value in `values`, and its way to the bound below or above
INLINE int64_t entry_of(const Band *b, int64_t j) { return b->owners[j] * b->m + j % b->m; }

INLINE double room_of(const Band *b, int64_t j, bool below) {
    int64_t i = entry_of(b, j);
    return below ? b->values[i] - b->low[i] : b->high[i] - b->values[i];
}

// The large regions' values go to their optimum, or as far as their bounds allow.
static void follow(const Band *b, Work *t) {
    int64_t p = b->p;
    double length = 1, *change = t->w;
    EACH(j, p) t->free[j] = b->sizes[b->owners[j]] >= SMALLEST && room_of(b, j, b->r[j] > 0) > 0;
    invert(b, t);
    EACH(j, p) {
        change[j] = 0;
        EACH(i, p) change[j] -= t->inverse[j * p + i] * b->r[i];
        double room = room_of(b, j, change[j] < 0);
        if (fabs(change[j]) * length > room) length = room / fabs(change[j]);
    }
    EACH(j, p) {
        int64_t i = entry_of(b, j);
        t->energy += length * (1 - length / 2) * b->r[j] * change[j];
        b->values[i] = clip(b->values[i] + length * change[j] * (1 + 1e-12), b->low[i], b->high[i]);
        t->shift[j] += length * change[j];
    }
    EACH(j, p) EACH(i, p) b->r[j] += length * b->A[j * p + i] * change[i];
}

// The best move so far: its node, its label or -1 for the value `own`, and the support it adds
typedef struct {
    int64_t node, label, cost;
    double score;
} Move;

// Improve on `best` with a move of v. It may go out on its own if there is a `spare` label.
INLINE void try_node(const Band *b, const Work *t, const Schedule *s, int64_t m, int64_t v,
                     const Node *node, bool spare, double heat, Move *best) {
    int32_t a = b->labels[v], found = node->found;
    bool alone = b->free_vertices && spare && !(s->temperature == 0 && b->sizes[a] == 1);
    read_gradient(b, t, m, v);
    EACH(option, found + (b->levels ? b->count : alone)) {
        int32_t c = option < found ? node->choices[option] : b->levels ? option - found : -1;
        int64_t cost = option < found ? node->costs[option] : node->held;
        bool skipped = c == a || found == CHOICES || place_of(node, c) < found;
        if ((option >= found && b->levels && skipped) || !aim(b, t, m, v, c)) continue;
        int64_t over = s->priced ? cost : MAX(s->excess + cost, 0) - MAX(s->excess, 0);
        double score = effect(b, t, m, v, c) + s->gamma * (BELOW * cost + (1 - BELOW) * over);
        score -= heat * s->gumbel[((s->seed >> 8) + 1 + option) & 1023];
        if (!(score < best->score)) continue;
        *best = (Move){v, c, cost, score};
        EACH(k, m) t->own[k] =
            clip(b->values[a * m + k] + t->delta[k], b->lower[v * m + k], b->upper[v * m + k]);
    }
}

Status walk(const Band *b, Schedule *s) {
    int64_t m = b->m, p = b->p, movable = b->movable, spare = 0;
    SCRATCH(double, numbers, p * (p + 2) + 3 * m);
    SCRATCH(bool, is_free, p);
    SCRATCH(Node, nodes, movable);
    SCRATCH(int32_t, unused, b->count);
    SCRATCH(int32_t, kept_labels, movable);
    SCRATCH(double, kept_values, b->count * m);
    double *vectors = numbers + p * (p + 2);
    Work t = {numbers, numbers + 2 * p, numbers + p, vectors, vectors + m, vectors + 2 * m, 0, is_free};
    EACH(j, p) is_free[j] = room_of(b, j, true) > 0 && room_of(b, j, false) > 0;
    invert(b, &t);
    EACH(c, b->count) if (b->sizes[c] == 0 && b->slots[c] < 0) unused[spare++] = c;
    memcpy(kept_labels, b->labels, movable * sizeof *kept_labels);
    memcpy(kept_values, b->values, b->count * m * sizeof *kept_values);
    const int64_t most_spare = spare;
    const bool tabu = s->temperature == 0;
    double heat = 0, highest = 1e8 * s->gamma, least = s->excess <= 0 ? 0 : INFINITY;

    EACH(step, tabu ? s->steps : s->steps * movable) {
        int64_t begin = tabu ? 0 : step % movable;
        if (begin == 0) {
            double pressure = s->excess > 0 ? clip(s->excess / (4 * s->unit), 1, 3) : -1;
            double factor = exp((tabu ? 0.08 : 0.05) * (s->priced ? 0 : pressure));
            s->gamma = MIN(s->gamma * factor, highest);
            heat = MAX(s->temperature, s->roughness * s->gamma * s->unit);
            s->usual *= pow(s->gamma / s->usual, 0.03);
        }
        if (!tabu && nodes[begin].asleep) continue;
        s->seed = (s->seed * 1103515245 + 12345) & 0x7FFFFFFF;
        Move best = {-1, -1, 0, tabu ? INFINITY : -heat * s->gumbel[(s->seed >> 8) & 1023]};
        for (int64_t v = begin; v < (tabu ? movable : begin + 1); v++) {
            Node *node = nodes + v;
            if (node->asleep || node->barred > step) continue;
            if (!node->listed) list_choices(b, v, node);
            bool dear = s->priced ? movable > 200 || !tabu : node->held > MAX(-s->excess, 0);
            if (node->found == 0 && dear)  // deep in a region, and not worth freeing
                node->asleep = true;
            else if (m == 1)  // the compiler drops the loops over the components
                try_node(b, &t, s, 1, v, node, spare > 0, heat, &best);
            else
                try_node(b, &t, s, m, v, node, spare > 0, heat, &best);
        }
        if (best.node < 0) continue;

        int64_t v = best.node, a = b->labels[v], c = best.label < 0 ? unused[--spare] : best.label;
        if (best.label < 0) EACH(k, m) {
            b->values[c * m + k] = t.own[k];
            b->low[c * m + k] = -INFINITY, b->high[c * m + k] = INFINITY;
        }
        relabel(b, &t, v, c);
        s->excess += best.cost;
        if (b->sizes[a] == 0 && b->slots[a] < 0 && !b->levels && spare < most_spare)
            unused[spare++] = a;
        AROUND(cell, v) EACH(corner, b->corners) {
            int32_t other = b->cells[cell * b->corners + corner];
            if (other < movable) nodes[other].asleep = nodes[other].listed = false;
        }
        follow(b, &t);
        if (!tabu) continue;
        nodes[v].barred = step + 2 + (s->seed >> 8) % MIN(3 + movable / 8, 14);
        double total = t.energy + s->priced * s->gamma * s->excess;
        if ((s->priced || s->excess <= 0) && total < least) {
            least = total;
            memcpy(kept_labels, b->labels, movable * sizeof *kept_labels);
            memcpy(kept_values, b->values, b->count * m * sizeof *kept_values);
        }
    }
    if (tabu && least < INFINITY) {
        memcpy(b->labels, kept_labels, movable * sizeof *kept_labels);
        memcpy(b->values, kept_values, b->count * m * sizeof *kept_values);
    }
    return DONE;
}
