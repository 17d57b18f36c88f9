// The decisions of the local search, whatever the cells are. moves.py says what is minimized.
#include "../../_backend/kernels.h"

#define UNLIMITED ((int64_t)1 << 62)
#define DRAWS 4096  // of the noise

// The vertices' labels, and for each of `room` labels the mass, mean and number of vertices
typedef struct {
    int64_t room, *size;
    int32_t *labels;
    double *mass, *mean;
} State;

// What holds for one pass of merges, or for a run of sweeps
typedef struct {
    double gamma, credit;
    int64_t slack, surplus, sweeps, seed;
    const double *heat;
} Pass;

INLINE double distance(int64_t m, const double *a, const double *b) {
    double sum = 0;
    EACH(k, m) sum += square(a[k] - b[k]);
    return sum;
}

// Add a weighted value to a region, or take it out with a negative weight.
INLINE void shift(const State *s, int64_t m, int32_t a, double weight, const double *value) {
    if (s->mass[a] == INFINITY) return;
    s->mass[a] = MAX(s->mass[a] + weight, 1e-12 * fabs(weight));
    double share = weight / s->mass[a];
    EACH(k, m) s->mean[a * m + k] += share * (value[k] - s->mean[a * m + k]);
}

// A pass of merges: the forest of the labels, each region's list of the vertices on its outline,
// and the neighbours that the region in hand has, with what merging with each would free.
typedef struct {
    int32_t *parent, *head, *tail, *following, *neighbours;
    double *interface;
    bool *done;
    int64_t found;
} Merging;

#define MERGING(name, forest, room, vertices)                                                    \
    SCRATCH(int32_t, name##_lists, 3 * (room) + (vertices));                                     \
    SCRATCH(double, name##_interface, room);                                                     \
    SCRATCH(bool, name##_done, room);                                                            \
    Merging name = {forest, name##_lists, name##_lists + (room), name##_lists + 3 * (room),      \
                    name##_lists + 2 * (room), name##_interface, name##_done, 0};                \
    EACH(a, room) name.parent[a] = a, name.head[a] = name.tail[a] = -1

INLINE void list_outlines(Merging *g, const int32_t *labels, const bool *outline, int64_t count) {
    for (int64_t v = count - 1; v >= 0; v--) {
        if (!outline[v]) continue;
        g->following[v] = g->head[labels[v]], g->head[labels[v]] = v;
        if (g->following[v] < 0) g->tail[labels[v]] = v;
    }
}

INLINE void add_interface(Merging *g, int32_t b, double share) {
    if (g->interface[b] == 0) g->neighbours[g->found++] = b;
    g->interface[b] += share;
}

// Count a cell for the regions other than a among those of its corners. Single vertices free no
// cell by merging in pairs, so one with more than two regions counts too, by the `credit`.
INLINE void count_cell(Merging *g, int32_t a, const int32_t *regions, int corners, double units,
                       double credit) {
    int32_t others[corners], distinct = 0, own = 0;
    EACH(corner, corners) {
        int32_t b = regions[corner];
        bool fresh = b != a;
        own += !fresh;
        EACH(j, distinct) fresh &= others[j] != b;
        others[distinct] = b;
        distinct += fresh;
    }
    if (distinct == 1 || (distinct > 1 && credit > 0)) {
        // The cell is met once from each of the region's vertices in it.
        double share = units * (distinct == 1 ? 1 : credit / distinct) / own;
        EACH(j, distinct) add_interface(g, others[j], share);
    }
}

// The neighbour with which a gains most by merging, or -1; the slack grows by what that frees. If
// there is a list of what is `ours`, the lighter region must be in it.
INLINE int32_t best_neighbour(Merging *g, const State *s, int64_t m, int32_t a, Pass *p,
                              const bool *ours) {
    int32_t best = -1;
    double lowest = p->gamma, freed = 0;
    EACH(j, g->found) {
        int32_t b = g->neighbours[j];
        double apart = distance(m, s->mean + a * m, s->mean + b * m);
        double cost = apart > 0 ? 0.5 * apart / (1 / s->mass[a] + 1 / s->mass[b]) : 0;
        double worth = MIN(g->interface[b], (double)p->surplus);
        if (cost < lowest * worth && (!ours || ours[s->mass[a] <= s->mass[b] ? a : b]))
            best = b, lowest = cost / worth, freed = g->interface[b];
        g->interface[b] = 0;
    }
    g->found = 0;
    if (p->slack < 0) p->slack += (int64_t)(freed + 0.5);
    return best;
}

INLINE void join(Merging *g, const State *s, int64_t m, int32_t light, int32_t heavy) {
    shift(s, m, heavy, s->mass[light], s->mean + light * m);
    g->parent[light] = heavy, g->done[heavy] = true;
    s->size[heavy] += s->size[light], s->size[light] = 0;
    if (g->head[light] < 0) return;
    *(g->head[heavy] < 0 ? &g->head[heavy] : &g->following[g->tail[heavy]]) = g->head[light];
    g->tail[heavy] = g->tail[light];
}

// A stack of the labels that no vertex has
typedef struct {
    int32_t *labels;
    int64_t count, most;
} Spare;

#define SPARE(name, s, first)                                                      \
    SCRATCH(int32_t, name##_labels, (s)->room);                                    \
    Spare name = {name##_labels, 0, 0};                                            \
    for (int32_t a = first; a < (s)->room; a++)                                    \
        if ((s)->size[a] == 0) name.labels[name.count++] = a;                      \
    name.most = name.count

// A vertex with its datum, its region, and the volume that it keeps flat there. It could take one
// of the `choices`, and so keep its entry of `flat` flat.
typedef struct {
    const double *value;
    double weight;
    int32_t region, found, *choices;
    int64_t held, *flat;
} Vertex;

INLINE double cooling(const Pass *p, int64_t turn) {
    return MIN(1.0, 2.0 * (p->sweeps - 1 - turn) / p->sweeps);
}

// Move a vertex to its best choice or out on its own, and return its label. Each choice is favoured
// by a random entry of the heat times `scale`; Gumbel noise makes this Gibbs sampling.
INLINE int32_t move(const Vertex *v, const State *s, int64_t m, Pass *p, Spare *spare,
                    double scale) {
    p->seed = (p->seed * 1103515245 + 12345) & 0x7FFFFFFF;
    int64_t noise = p->seed >> 8, held = v->held, gained = held, slack = MAX(p->slack, 0);
    int32_t a = v->region, best = a;
    double lowest = -p->gamma * held - scale * p->heat[noise & (DRAWS - 1)];
    if (s->size[a] > 1) {
        double leverage = MAX(1 / v->weight - 1 / s->mass[a], 1e-9 / v->weight);
        lowest += 0.5 * distance(m, v->value, s->mean + a * m) / leverage;
        double alone = -scale * p->heat[(noise + 1) & (DRAWS - 1)];
        if (alone < lowest && spare->count > 0 && held <= slack)
            best = -1, lowest = alone, gained = 0;
    }
    EACH(j, v->found) {
        int32_t b = v->choices[j];
        if (b == a || held - v->flat[j] > slack) continue;
        double apart = distance(m, v->value, s->mean + b * m);
        double energy = 0.5 * apart / (1 / v->weight + 1 / s->mass[b]);
        int64_t saved = MIN(v->flat[j], held + MAX(p->surplus, 0));
        energy -= p->gamma * saved + scale * p->heat[(noise + 2 + j) & (DRAWS - 1)];
        if (energy < lowest) best = b, lowest = energy, gained = v->flat[j];
    }
    if (best == a) return a;
    if (best < 0) {
        best = spare->labels[--spare->count];
        s->mass[best] = 0;
        EACH(k, m) s->mean[best * m + k] = v->value[k];
    }
    shift(s, m, best, v->weight, v->value);
    s->size[best]++;
    if (--s->size[a] > 0)
        shift(s, m, a, -v->weight, v->value);
    else if (spare->count < spare->most)
        spare->labels[spare->count++] = a;
    p->surplus -= gained - held;
    if (p->slack < UNLIMITED) p->slack += gained - held;
    return best;
}
