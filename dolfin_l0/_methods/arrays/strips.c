// The local search on an array of DIM axes, in strips. strips.py describes the layout.
#include "../../_steps/potts/choices.h"
#include "../../_backend/threads.h"

#define OUTSIDE 0  // the label of the padding, and of all that lies beyond a strip
#define M (CHANNELS ? CHANNELS : l->m)
#define UNROLLED(i, count) _Pragma("GCC unroll 24") for (int i = 0; i < (count); i++)

// A box's corners are numbered by their bits, one for each axis. Each of its cells runs from the
// first corner to the last, by way of those in PATHS. A vertex's neighbours are the other corners
// of the box ahead of it, and then those of the box behind. LINK has the neighbours in each of its
// cells.
#if DIM == 2
enum { CELLS = 2, NEIGHBOURS = 6, STAR = 6 };
static const int PATHS[CELLS][DIM] = {{1, 3}, {2, 3}};
static const int LINK[STAR][DIM] = {{0, 2}, {0, 4}, {1, 2}, {1, 3}, {3, 5}, {4, 5}};
#else
enum { CELLS = 6, NEIGHBOURS = 14, STAR = 24 };
static const int PATHS[CELLS][DIM] = {{1, 3, 7}, {1, 5, 7}, {2, 3, 7}, {2, 6, 7}, {4, 5, 7}, {4, 6, 7}};
static const int LINK[STAR][DIM] = {
    {0, 2, 6},  {0, 2, 10},  {0, 4, 6},  {0, 4, 8},   {0, 8, 12},   {0, 10, 12},
    {1, 2, 6},  {1, 2, 10},  {1, 5, 6},  {1, 5, 7},   {1, 7, 11},   {1, 10, 11},
    {3, 4, 6},  {3, 4, 8},   {3, 5, 6},  {3, 5, 7},   {3, 7, 9},    {3, 8, 9},
    {7, 9, 13}, {7, 11, 13}, {8, 9, 13}, {8, 12, 13}, {10, 11, 13}, {10, 12, 13}};
#endif

typedef struct {
    // Of the whole array: the vertices in a row and the steps to the neighbours, with the padding;
    // the data, with a zero weight on the padding; and the flat cells of each box, as bits
    int64_t m, row, strips, threads;
    const int64_t *steps;
    const double *data, *weights;
    uint8_t *flat;
    // For each strip: its first row, and the number of its labels, flat cells and listed contacts
    const int64_t *starts;
    int64_t *count, *flats, *listed;
    // Tables with `length` entries for each strip: by vertex, after a `margin`, and by label
    int64_t length, margin;
    int32_t *labels, *parent, *shared;
    bool *outline;
    int64_t *size;
    double *mass, *mean;
    // The contacts between shared regions: two labels, and what merging them would free
    int32_t *contacts;
    double *interfaces;
    // The regions on the seams, of which each strip's part has an entry. `place` is its index in
    // the strips' tables, and `root` the entry that stands for the whole region.
    int64_t parts, *place, *whole_size;
    int32_t *root;
    double *whole_mass, *whole_mean;
} Strips;

// One strip's view of those. Its last row is the next strip's first, unless it is the last strip.
typedef struct {
    State s;
    int64_t first, vertices, owned, movable;
    int32_t *parent, *shared;
    bool *outline;
    const double *data, *weights;
} Strip;

static Strip strip(const Strips *l, int64_t k) {
    int64_t at = k * l->length, first = l->starts[k] * l->row, count = l->count[k];
    int64_t n = (l->starts[k + 1] - l->starts[k] + 1) * l->row;
    int64_t room = MIN(count + 64 + MIN(count, n / 8) + n / 32, l->length);
    State s = {room, l->size + at, l->labels + at + l->margin, l->mass + at, l->mean + at * M};
    return (Strip){s, first, n, k + 1 < l->strips ? n - l->row : n, k > 0 ? l->row : 0,
                   l->parent + at, l->shared + at, l->outline + at + l->margin,
                   l->data + first * M, l->weights + first};
}

// What the strips are asked to do, beside a Pass
typedef struct {
    Strips *l;
    Pass *passes, *whole;
    bool everywhere, *changed;
    const double *values;
    double *results;
    int32_t *numbers;
} Job;

WIDE static Status mark_by_labels(void *context, int64_t k) {
    const Strips *l = ((Job *)context)->l;
    Strip t = strip(l, k);
    const int32_t *restrict labels = t.s.labels;
    uint8_t *restrict flat = l->flat + t.first;
    int64_t steps[NEIGHBOURS];
    memcpy(steps, l->steps, sizeof steps);
    EACH(v, t.vertices - l->row) {
        uint8_t bits = 0;
        UNROLLED(cell, CELLS) {
            bool same = labels[v] != OUTSIDE;
            UNROLLED(c, DIM) same &= labels[v + steps[PATHS[cell][c] - 1]] == labels[v];
            bits |= same << cell;
        }
        flat[v] = bits;
    }
    return DONE;
}

static Status mark_by_values(void *context, int64_t k) {
    const Job *job = context;
    const Strips *l = job->l;
    for (int64_t v = l->starts[k] * l->row; v < l->starts[k + 1] * l->row; v++) {
        l->flat[v] = 0;
        if (l->weights[v] > 0) EACH(cell, CELLS) {
            bool same = true;
            for (int c = 0; same && c < DIM; c++) {
                int64_t w = v + l->steps[PATHS[cell][c] - 1];
                same = l->weights[w] > 0;
                EACH(j, M) same = same && job->values[w * M + j] == job->values[v * M + j];
            }
            l->flat[v] |= same << cell;
        }
    }
    return DONE;
}

// Label what the flat cells join, from 1, and find the regions' masses and means.
WIDE static Status label(void *context, int64_t k) {
    const Strips *l = ((Job *)context)->l;
    Strip t = strip(l, k);
    int32_t *labels = t.s.labels, count = 1;
    const uint8_t *flat = l->flat + t.first, all = (1 << CELLS) - 1;
    int64_t flats = 0, steps[NEIGHBOURS];
    memcpy(steps, l->steps, sizeof steps);
    EACH(v, t.vertices) labels[v] = v;
    EACH(v, t.vertices - l->row) {
        if (!flat[v]) continue;
        int32_t root = find(labels, v);
        if (flat[v] == all && v > 0 && flat[v - 1] == all) {  // half of the box is joined already
            flats += CELLS;
            UNROLLED(c, 1 << (DIM - 1)) root = unite(labels, root, v + steps[2 * c]);
            continue;
        }
        UNROLLED(cell, CELLS) if (flat[v] >> cell & 1) {
            flats++;
            UNROLLED(c, DIM) root = unite(labels, root, v + steps[PATHS[cell][c] - 1]);
        }
    }
    EACH(v, t.vertices) labels[v] = labels[v] != v ? labels[labels[v]] : t.weights[v] > 0 ? count++ : OUTSIDE;
    memset(labels + t.vertices, 0, l->margin * sizeof *labels);
    l->count[k] = count, l->flats[k] = flats;

    State s = strip(l, k).s;
    memset(s.size, 0, s.room * sizeof *s.size);
    memset(s.mass, 0, s.room * sizeof *s.mass);
    memset(s.mean, 0, s.room * M * sizeof *s.mean);
    memset(t.shared, -1, s.room * sizeof *t.shared);
    for (int64_t v = 0, begin = 0; v < t.owned; begin = v) {  // by runs of one label
        double mass = 0, sums[M];
        int32_t a = labels[v];
        EACH(j, M) sums[j] = 0;
        for (; v < t.owned && labels[v] == a; v++) {
            mass += t.weights[v];
            EACH(j, M) sums[j] += t.weights[v] * t.data[v * M + j];
        }
        s.size[a] += v - begin, s.mass[a] += mass;
        EACH(j, M) s.mean[a * M + j] += sums[j];
    }
    EACH(a, count) if (s.mass[a] > 0) EACH(j, M) s.mean[a * M + j] /= s.mass[a];
    bool *restrict outline = t.outline;
    EACH(v, t.vertices) {
        bool differs = false;
        UNROLLED(j, NEIGHBOURS)
            differs |= (labels[v + steps[j]] != labels[v]) & (labels[v + steps[j]] != OUTSIDE);
        outline[v] = differs & (labels[v] != OUTSIDE);
    }
    return DONE;
}

INLINE State whole(const Strips *l) {
    return (State){l->parts, l->whole_size, NULL, l->whole_mass, l->whole_mean};
}

// Give a strip's part of a region the values of the whole.
static void update_part(const Strips *l, int64_t part) {
    int64_t at = l->place[part], root = l->root[part];
    l->mass[at] = l->whole_mass[root], l->size[at] = MAX(l->size[at], l->whole_size[root]);
    EACH(j, M) l->mean[at * M + j] = l->whole_mean[root * M + j];
}

static void join_seams(Strips *l) {
    l->parts = 0;
    EACH(k, l->strips - 1) {
        Strip sides[2] = {strip(l, k), strip(l, k + 1)};
        EACH(v, l->row) if (sides[1].s.labels[v] != OUTSIDE) {
            int32_t parts[2];
            EACH(side, 2) {
                int32_t a = sides[side].s.labels[side ? v : sides[0].owned + v];
                if (sides[side].shared[a] < 0) {
                    l->place[l->parts] = (k + side) * l->length + a, l->root[l->parts] = l->parts;
                    sides[side].shared[a] = l->parts++;
                }
                parts[side] = sides[side].shared[a];
            }
            unite(l->root, find(l->root, parts[0]), parts[1]);
        }
    }
    State all = whole(l);
    EACH(part, l->parts) {
        int64_t at = l->place[part], root = l->root[part] = l->root[l->root[part]];
        all.size[part] = all.mass[part] = 0;
        EACH(j, M) all.mean[part * M + j] = 0;
        if (l->size[at] > 0) shift(&all, M, root, l->mass[at], l->mean + at * M);
        all.size[root] += l->size[at];
    }
    EACH(part, l->parts) update_part(l, part);
}

// Mark the cells on which the labels, or some padded values, are constant.
Status mark_flat(Strips *l, const double *values, bool by_values) {
    Job job = {l, .values = values};
    return in_parallel(l->threads, l->strips, by_values ? mark_by_values : mark_by_labels, &job);
}

// Take the regions that the marked cells form. The strips may have moved since.
Status regroup(Strips *l) {
    Job job = {l};
    if (in_parallel(l->threads, l->strips, label, &job)) return NO_MEMORY;
    join_seams(l);
    return DONE;
}

// Divide the slack and the surplus among the strips, by the cells that vary in each. If the slack
// is too little to divide, the strips take turns with it.
static Status run(Job *job, Pass *p, Task *task) {
    const Strips *l = job->l;
    Pass passes[l->strips];
    double shares[l->strips], sum = 0;
    EACH(k, l->strips) {
        int64_t inside = 0;
        EACH(v, l->row) inside += l->weights[v] > 0 && l->weights[v + l->steps[(1 << DIM) - 2]] > 0;
        sum += shares[k] = 1 + CELLS * inside * (l->starts[k + 1] - l->starts[k]) - l->flats[k];
    }
    EACH(k, l->strips) {
        passes[k] = *p;
        passes[k].seed += 7919 * k, passes[k].surplus = ceil(p->surplus * shares[k] / sum);
        if (p->slack < UNLIMITED) passes[k].slack = floor(p->slack * shares[k] / sum);
    }
    job->passes = passes, job->whole = p;
    if (llabs(p->slack) > 2 * STAR * l->strips) {
        Status status = in_parallel(l->threads, l->strips, task, job);
        if (p->slack < 0) EACH(k, l->strips) p->slack = passes[k].slack + (k ? p->slack : 0);
        return status;
    }
    bool over_budget = p->slack < 0;
    for (int64_t turn = 0; turn < l->strips && !(over_budget && p->slack >= 0); turn++) {
        int64_t k = (turn + p->seed) % l->strips;
        passes[k].slack = p->slack, passes[k].surplus = p->surplus;
        if (task(job, k)) return NO_MEMORY;
        p->slack = passes[k].slack;
    }
    return DONE;
}

// `count_cell` for the cells of a vertex of region a, from the regions `around` it
INLINE void count_star(Merging *g, int32_t a, const int32_t *around, double credit) {
#if DIM == 2  // by neighbour and without branches, which leaves sums for a and OUTSIDE
    static const int RING[NEIGHBOURS + 2] = {4, 0, 2, 1, 3, 5, 4, 0};
    const double halves[3] = {0, credit / 2, 0.5};
    UNROLLED(j, NEIGHBOURS) {
        int32_t b = around[RING[j + 1]], left = around[RING[j]], right = around[RING[j + 2]];
        double share = halves[(left != OUTSIDE) + ((left == a) | (left == b))] +
                       halves[(right != OUTSIDE) + ((right == a) | (right == b))];
        g->neighbours[g->found] = b;
        g->found += (g->interface[b] == 0) & (b != a) & (b != OUTSIDE) & (share > 0);
        g->interface[b] += share;
    }
#else
    EACH(cell, STAR) {
        int32_t regions[DIM + 1] = {a};
        bool exists = true, varies = false;
        UNROLLED(c, DIM) {
            regions[c + 1] = around[LINK[cell][c]];
            exists &= regions[c + 1] != OUTSIDE, varies |= regions[c + 1] != a;
        }
        if (exists & varies) count_cell(g, a, regions, DIM + 1, 1, credit);
    }
#endif
}

// Merge what one strip can decide alone, and list the contacts between shared regions.
static Status merge_within(void *context, int64_t k) {
    const Job *job = context;
    const Strips *l = job->l;
    Strip t = strip(l, k);
    Pass p = job->passes[k];
    MERGING(g, t.parent, t.s.room, t.vertices);
    list_outlines(&g, t.s.labels, t.outline, t.vertices);
    bool over_budget = p.slack < 0;
    int64_t listed = 0;
    p.surplus = job->whole->surplus;  // the cap is on each merge, and not on their sum
    for (int32_t a = 1; a < t.s.room; a++) {
        if (g.done[a] || g.parent[a] != a) continue;
        for (int32_t v = g.head[a]; v >= 0; v = g.following[v]) {
            int32_t around[NEIGHBOURS];
            UNROLLED(j, NEIGHBOURS) around[j] = find(g.parent, t.s.labels[v + l->steps[j]]);
            count_star(&g, a, around, p.credit);
        }
        g.interface[a] = g.interface[OUTSIDE] = 0;
        for (int64_t j = g.found - 1; j >= 0 && t.shared[a] >= 0; j--) {
            int32_t b = g.neighbours[j];
            if (t.shared[b] < 0) continue;
            if (listed < l->length) {
                int64_t at = k * l->length + listed++;
                l->contacts[2 * at] = t.shared[a], l->contacts[2 * at + 1] = t.shared[b];
                l->interfaces[at] = g.interface[b];
            }
            g.interface[b] = 0, g.neighbours[j] = g.neighbours[--g.found];
        }
        int32_t b = best_neighbour(&g, &t.s, M, a, &p, NULL);
        if (b < 0) continue;
        bool given = t.shared[b] >= 0 || (t.shared[a] < 0 && t.s.mass[a] <= t.s.mass[b]);
        join(&g, &t.s, M, given ? a : b, given ? b : a);
        if (t.shared[given ? b : a] >= 0) g.done[given ? b : a] = !given;  // it has contacts to list
        if (over_budget && p.slack >= 0) break;
    }
    l->listed[k] = listed, job->passes[k].slack = p.slack;
    for (int32_t a = 1; a < t.s.room; a++) g.parent[a] = find(g.parent, a);
    EACH(v, t.vertices) t.s.labels[v] = g.parent[t.s.labels[v]];
    return DONE;
}

// Add to each shared region what its parts have gained since they last had its values.
static Status collect_parts(Strips *l) {
    SCRATCH(double, gains, l->parts * (M + 1));
    EACH(part, l->parts) {
        int64_t at = l->place[part], root = l->root[part];
        if (l->shared[at] != part) continue;
        double *gain = gains + root * (M + 1);
        gain[M] += l->mass[at] - l->whole_mass[root];
        EACH(j, M) gain[j] += l->mass[at] * (l->mean[at * M + j] - l->whole_mean[root * M + j]);
    }
    EACH(root, l->parts) if (l->root[root] == root) {
        double *gain = gains + root * (M + 1), *mass = l->whole_mass + root;
        *mass = MAX(*mass + gain[M], 1e-9 * *mass);
        EACH(j, M) l->whole_mean[root * M + j] += gain[j] / *mass;
    }
    return DONE;
}

// Merge shared regions by their contacts in all strips. The strips learn of it by their `parent`.
static Status merge_across(Strips *l, Pass *p, bool over_budget, bool *changed) {
    int64_t total = 0;
    EACH(k, l->strips) total += l->listed[k];
    State all = whole(l);
    SCRATCH(int32_t, parent, l->parts);
    SCRATCH(int64_t, entries, total);
    SCRATCH(int64_t, kept, l->parts);
    MERGING(g, parent, l->parts, total);
    total = 0;
    EACH(k, l->strips) EACH(j, l->listed[k]) {
        int32_t a = l->root[l->contacts[2 * (entries[total] = k * l->length + j)]];
        g.following[total] = g.head[a], g.head[a] = total++;
        if (g.tail[a] < 0) g.tail[a] = g.head[a];
    }
    EACH(a, l->parts) {
        if (over_budget && p->slack >= 0) break;
        if (g.done[a] || parent[a] != a) continue;
        for (int32_t j = g.head[a]; j >= 0; j = g.following[j]) {
            int32_t b = find(parent, l->root[l->contacts[2 * entries[j] + 1]]);
            if (b != a) add_interface(&g, b, l->interfaces[entries[j]]);
        }
        int32_t b = best_neighbour(&g, &all, M, a, p, NULL);
        if (b >= 0) join(&g, &all, M, all.mass[a] <= all.mass[b] ? a : b, all.mass[a] <= all.mass[b] ? b : a);
    }
    // In each strip, the first part of a region that has grown takes in the others.
    SCRATCH(int64_t, seen, l->parts);
    EACH(k, l->strips) {
        Strip t = strip(l, k);
        changed[k] = false;
        for (int32_t a = 1; a < l->count[k]; a++) {
            int32_t part = t.shared[a], root = part < 0 ? -1 : find(parent, l->root[part]);
            if (part < 0) continue;
            l->root[part] = root;
            update_part(l, part);
            if (!g.done[root]) continue;
            if (seen[root] != k + 1) {
                seen[root] = k + 1, kept[root] = a;
                continue;
            }
            if (!changed[k]) EACH(b, t.s.room) t.parent[b] = b;
            changed[k] = true;
            t.s.size[kept[root]] += t.s.size[a];
            t.parent[a] = kept[root], t.shared[a] = -1, t.s.size[a] = 0;
        }
    }
    return DONE;
}

static Status relabel(void *context, int64_t k) {
    const Job *job = context;
    Strip t = strip(job->l, k);
    if (job->changed[k]) EACH(v, t.vertices) t.s.labels[v] = t.parent[t.s.labels[v]];
    return DONE;
}

Status merge(Strips *l, Pass *p) {
    bool over_budget = p->slack < 0, changed[l->strips];
    Job job = {l, .changed = changed};
    memset(l->listed, 0, l->strips * sizeof *l->listed);
    if (run(&job, p, merge_within) || collect_parts(l) || merge_across(l, p, over_budget, changed))
        return NO_MEMORY;
    return in_parallel(l->threads, l->strips, relabel, &job);
}

// The seams stay as they are.
WIDE static Status sweep_within(void *context, int64_t k) {
    const Job *job = context;
    const Strips *l = job->l;
    Strip t = strip(l, k);
    Pass p = job->passes[k];
    SPARE(spare, &t.s, 1);
    SCRATCH(uint8_t, padded, t.vertices + 2 * l->margin + 8);
    uint8_t *active = padded + l->margin;
    if (job->everywhere) memset(active, 1, t.vertices);
    else memcpy(active, t.outline, t.vertices);
    int32_t *labels = t.s.labels, choices[STAR];
    int64_t flat[STAR], steps[NEIGHBOURS];
    memcpy(steps, l->steps, sizeof steps);
    bool over_budget = p.slack < 0;
    EACH(turn, p.sweeps) {
        double scale = cooling(&p, turn) * p.gamma;
        for (int64_t v = t.movable; v < t.owned; v++) {
            uint64_t ahead;
            memcpy(&ahead, active + v, 8);
            if (!ahead) {
                v += 7;
                continue;
            }
            v += __builtin_ctzll(ahead) / 8;
            int32_t a = labels[v], around[NEIGHBOURS];
            if (v >= t.owned) break;
            Vertex x = {t.data + v * M, t.weights[v], a, 0, choices, 0, flat};
            bool varies = false;
            UNROLLED(j, NEIGHBOURS) {
                around[j] = labels[v + steps[j]];
                varies |= (around[j] != a) & (around[j] != OUTSIDE);
            }
            active[v] = varies & (a != OUTSIDE);
            if (a == OUTSIDE) continue;
            uint32_t others = 0;
            UNROLLED(cell, STAR) {
                int32_t b = around[LINK[cell][0]];
                bool same = (b != OUTSIDE) & (b == around[LINK[cell][1]]) & (b == around[LINK[cell][DIM - 1]]);
                x.held += same & (b == a), others |= (same & (b != a)) << cell;
            }
            for (; others; others &= others - 1) {
                int32_t b = around[LINK[__builtin_ctz(others)][0]], j = 0;
                while (j < x.found && choices[j] != b) j++;
                if (j == x.found) choices[j] = b, flat[x.found++] = 0;
                flat[j]++;
            }
            if ((labels[v] = move(&x, &t.s, M, &p, &spare, scale)) == a) continue;
            active[v] = 1;
            UNROLLED(j, NEIGHBOURS) active[v + steps[j]] = 1;
            if (over_budget && p.slack >= 0) return job->passes[k].slack = p.slack, DONE;
        }
    }
    job->passes[k].slack = p.slack;
    return DONE;
}

Status sweep(Strips *l, Pass *p, bool everywhere) {
    Job job = {l, .everywhere = everywhere};
    return run(&job, p, sweep_within);
}

static Status measure(void *context, int64_t k) {
    const Job *job = context;
    const Strips *l = job->l;
    Strip t = strip(l, k);
    double sum = 0;
    EACH(v, t.owned) sum += t.weights[v] * distance(M, t.data + v * M, t.s.mean + t.s.labels[v] * M);
    job->results[k] = sum / 2;
    return DONE;
}

Status misfits(Strips *l, double *results) {
    Job job = {l, .results = results};
    return in_parallel(l->threads, l->strips, measure, &job);
}

static Status number(void *context, int64_t k) {
    const Job *job = context;
    const Strips *l = job->l;
    Strip t = strip(l, k);
    EACH(v, t.owned) {
        int32_t a = t.s.labels[v];
        job->numbers[t.first + v] = t.shared[a] < 0 ? k * l->length + a : l->place[l->root[t.shared[a]]];
    }
    return DONE;
}

// For each vertex, a number that its region has in all strips
Status numbers(Strips *l, int32_t *numbers) {
    Job job = {l, .numbers = numbers};
    return in_parallel(l->threads, l->strips, number, &job);
}
