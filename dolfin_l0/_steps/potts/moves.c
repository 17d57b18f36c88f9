// The local search on a mesh
#include "choices.h"

// The cells with their integer volumes, and the data of the n owned vertices with the cells around
// each. `boxes` says that the cells are quadrilaterals or hexahedra. Among those, a straight
// outline can move only by way of steps that flatten no cell.
typedef struct {
    int64_t count, corners, n, m;
    const int32_t *cells, *star;
    const int64_t *units, *first;
    const double *data, *weights;
    bool boxes;
} Graph;

#define AROUND(i, v) \
    for (int64_t entry = g->first[v], i; entry < g->first[v + 1] && (i = g->star[entry], 1); entry++)

void stars(const int32_t *cells, int64_t count, int64_t corners, int64_t n, int64_t *first,
           int32_t *star) {
    EACH(i, count * corners) if (cells[i] < n) first[cells[i] + 2]++;
    EACH(v, n + 1) first[v + 1] += first[v];
    EACH(i, count) EACH(c, corners) {
        int32_t v = cells[i * corners + c];
        if (v < n) star[first[v + 1]++] = i;
    }
}

void constant_cells(const int32_t *cells, int64_t count, int64_t corners, const double *values,
                    int64_t m, bool *flat) {
    EACH(i, count) {
        const int32_t *cell = cells + i * corners;
        flat[i] = true;
        EACH(c, corners) EACH(k, m) flat[i] &= values[cell[c] * m + k] == values[cell[0] * m + k];
    }
}

// The cells with one label. The vertices of the others are marked in `outline`.
void flat_cells(const Graph *g, const int32_t *labels, bool *flat, bool *outline) {
    EACH(i, g->count) {
        const int32_t *cell = g->cells + i * g->corners;
        bool same = true;
        EACH(c, g->corners) same &= labels[cell[c]] == labels[cell[0]];
        if (!(flat[i] = same)) EACH(c, g->corners) outline[cell[c]] = true;
    }
}

// Add to each vertex's sum the mean values of the flat cells around it.
void spread(const Graph *g, const bool *flat, const double *values, double *sums) {
    EACH(i, g->count) if (flat[i]) {
        const int32_t *cell = g->cells + i * g->corners;
        double sum = 0;
        EACH(c, g->corners) sum += values[cell[c]];
        EACH(c, g->corners) sums[cell[c]] += sum / g->corners;
    }
}

// By label: the number of vertices, their weight, and their weighted data. Pinned vertices add
// their infinite weight but no data.
void moments(const Graph *g, const int32_t *labels, double *sums) {
    EACH(v, g->n) {
        double *sum = sums + labels[v] * (g->m + 2), weight = g->weights[v];
        sum[0] += 1, sum[1] += weight;
        if (weight < INFINITY) EACH(k, g->m) sum[k + 2] += weight * g->data[v * g->m + k];
    }
}

double misfit(const Graph *g, const State *s) {
    double sum = 0;
    int64_t m = g->m;
    EACH(v, g->n) if (g->weights[v] < INFINITY)
        sum += 0.5 * g->weights[v] * distance(m, g->data + v * m, s->mean + s->labels[v] * m);
    return sum;
}

// Let each region in turn merge with the neighbour that gains most, if one gains.
Status merge(const Graph *g, const State *s, Pass *p, const bool *outline, int64_t vertices,
             const bool *ours) {
    SCRATCH(int32_t, parent, s->room);
    MERGING(merging, parent, s->room, g->n);
    list_outlines(&merging, s->labels, outline, g->n);
    bool over_budget = p->slack < 0;
    int32_t regions[g->corners];
    EACH(a, s->room) {
        if (merging.done[a] || parent[a] != a) continue;
        for (int32_t v = merging.head[a]; v >= 0; v = merging.following[v]) AROUND(i, v) {
            EACH(c, g->corners) regions[c] = find(parent, s->labels[g->cells[i * g->corners + c]]);
            count_cell(&merging, a, regions, g->corners, g->units[i], p->credit);
        }
        int32_t b = best_neighbour(&merging, s, g->m, a, p, ours);
        if (b < 0) continue;
        bool lighter = s->mass[a] <= s->mass[b];
        join(&merging, s, g->m, lighter ? a : b, lighter ? b : a);
        if (over_budget && p->slack >= 0) break;
    }
    EACH(v, vertices) s->labels[v] = find(parent, s->labels[v]);
    return DONE;
}

// List the choices of vertex v, and return its cells' volume. A cell is flat if its other vertices
// agree on a label and v takes it. `bonus` has a zero for each label, before and after.
INLINE int64_t survey(const Graph *g, int32_t *labels, int64_t v, Vertex *x, int64_t *bonus) {
    int64_t volume = 0, corners = g->corners;
    int32_t a = labels[v], found = 0, *choices = x->choices;
    labels[v] = -1;
    AROUND(i, v) {
        int32_t high = -1;
        uint32_t low = UINT32_MAX;
        EACH(c, corners) {
            int32_t label = labels[g->cells[i * corners + c]];
            high = MAX(high, label), low = MIN(low, (uint32_t)label);
        }
        volume += g->units[i];
        if ((int64_t)high != low) continue;
        choices[found] = high;
        found += bonus[high] == 0;
        bonus[high] += g->units[i];
    }
    if (g->boxes) AROUND(i, v) EACH(c, corners) {
        int32_t b = labels[g->cells[i * corners + c]];
        bool fresh = b >= 0 && b != a;
        EACH(j, found) fresh &= choices[j] != b;
        choices[found] = b;
        found += fresh;
    }
    x->region = a, x->found = found, x->held = bonus[a];
    EACH(j, found) x->flat[j] = bonus[choices[j]], bonus[choices[j]] = 0;
    return volume;
}

// Move the active vertices. Those deep in a region fall asleep, and a move wakes its neighbours.
Status sweep(const Graph *g, const State *s, Pass *p, bool *active, const bool *movable) {
    SPARE(spare, s, 0);
    SCRATCH(int64_t, bonus, s->room);
    SCRATCH(int64_t, flat, s->room);
    SCRATCH(int32_t, choices, s->room);
    bool over_budget = p->slack < 0;
    EACH(turn, p->sweeps) {
        double heat = cooling(p, turn) * p->gamma;
        EACH(v, g->n) {
            if (!(active[v] && movable[v])) continue;
            Vertex x = {g->data + v * g->m, g->weights[v], .choices = choices, .flat = flat};
            int64_t volume = survey(g, s->labels, v, &x, bonus);
            active[v] = x.held < volume;
            double scale = heat * volume / MAX(g->first[v + 1] - g->first[v], 1);
            if ((s->labels[v] = move(&x, s, g->m, p, &spare, scale)) == x.region) continue;
            AROUND(i, v) EACH(c, g->corners) active[g->cells[i * g->corners + c]] = true;
            if (over_budget && p->slack >= 0) return DONE;
        }
    }
    return DONE;
}
