// The two dynamic programs of line.py, for n samples with m channels, each with its own weight
#include "../../_backend/kernels.h"

// The segments that are still open. The masses and means are stored by channel, n apart. One that
// a later cut beats is still needed `until` that cut has left room for a segment of the least length.
typedef struct {
    int64_t n, m, count, *start, *until;
    double *mass, *value, *mean;
} Segments;

INLINE void begin(Segments *s, int64_t t, double base) {
    int64_t j = s->count++;
    s->start[j] = t, s->until[j] = INT64_MAX, s->value[j] = base;
    EACH(k, s->m) s->mass[k * s->n + j] = s->mean[k * s->n + j] = 0;
}

// Append a sample to each, by Welford's update.
WIDE static void extend(Segments *s, const double *weights, const double *sample) {
    double *restrict value = s->value;
    EACH(k, s->m) if (weights[k] > 0) {
        double *restrict mass = s->mass + k * s->n, *restrict mean = s->mean + k * s->n;
        double level = sample[k], weight = weights[k];
        EACH(j, s->count) {
            double share = weight / (mass[j] + weight), step = level - mean[j];
            value[j] += 0.5 * share * mass[j] * step * step;
            mean[j] += share * step, mass[j] += weight;
        }
    }
}

INLINE void keep(Segments *s, int64_t j, int64_t place) {
    s->start[place] = s->start[j], s->until[place] = s->until[j], s->value[place] = s->value[j];
    EACH(k, s->m) {
        double *mass = s->mass + k * s->n, *mean = s->mean + k * s->n;
        mass[place] = mass[j], mean[place] = mean[j];
    }
}

// The levels at which segment j beats a new one of the value `best` form an ellipsoid. Whether that
// surely lies within the one in which the older segment r beats j, by the latter's metric.
INLINE bool is_covered(const Segments *s, int64_t j, int64_t r, double best) {
    double lead = s->value[j] - s->value[r], offset = 0, stretch = 0;
    EACH(k, s->m) {
        const double *mass = s->mass + k * s->n, *mean = s->mean + k * s->n;
        double between = mass[r] - mass[j];
        if (between == 0) continue;  // both have the same samples of this channel
        if (!(mass[j] > 0 && between > 1e-6 * mass[j])) return false;
        double distance = square(mean[r] - mean[j]) * mass[r] / between;
        lead += 0.5 * distance * mass[j], offset += distance * mass[r];
        stretch = MAX(stretch, between / mass[j]);
    }
    double reach = sqrt(offset) + sqrt(2 * (best - s->value[j]) * stretch);
    return stretch > 0 && 1.000001 * square(reach) < 2 * lead;
}

// The optimal cost of every prefix, and marks at the starts of the optimal segments
Status priced(const double *data, int64_t n, int64_t m, const double *weights, double gamma,
              int64_t length, double *best, bool *cuts) {
    SCRATCH(int64_t, back, n + 1);
    SCRATCH(int64_t, start, 2 * n);
    SCRATCH(double, numbers, n * (2 * m + 1));
    Segments s = {n, m, 0, start, start + n, numbers + n, numbers, numbers + n * (m + 1)};
    EACH(t, n) {
        if (best[t] < INFINITY) begin(&s, t, best[t]);
        extend(&s, weights + t * m, data + t * m);
        int64_t winner = 0, kept = 0, ripe = s.count;
        while (ripe && start[ripe - 1] + length > t + 1) ripe--;
        double least = INFINITY;
        EACH(j, ripe) if (s.value[j] < least) winner = j, least = s.value[j];
        best[t + 1] = least + gamma, back[t + 1] = start[winner];
        if (t % (8 + s.count / 16) || !ripe) continue;
        EACH(j, s.count) {
            if (s.until[j] == INT64_MAX &&
                (!(s.value[j] < best[t + 1]) ||
                 (kept && (is_covered(&s, j, kept - 1, best[t + 1]) ||
                           is_covered(&s, j, (t * 31 + j * 17) % kept, best[t + 1])))))
                s.until[j] = t + 1 + length;
            if (t + 2 < s.until[j]) keep(&s, j, kept++);
        }
        s.count = kept;
    }
    for (int64_t t = n; t > 0; t = back[t]) cuts[back[t]] = true;
    return DONE;
}

// The best solution with at most `segments`, if one within `slack` of the priced optimum must be it.
// Cuts are at the n + 1 `places`, at least `length` apart.
// For each place the table holds a run of counts, and for each of them the least `excess` over the
// priced optimum `best` of the prefix, with its `origin`. `cuts[0]` stays as it is if there is no
// solution, and becomes -2 if the table's `limit` is reached.
Status counted(const double *data, int64_t n, int64_t m, const double *weights,
               const double *misfits, const double *best, const double *loss, double gamma,
               double slack, const int64_t *places, int64_t length, int64_t segments, int64_t limit,
               int64_t *cuts) {
    SCRATCH(int64_t, start, 2 * n);
    SCRATCH(double, numbers, n * (2 * m + 1));
    SCRATCH(int64_t, lowest, n + 1);
    SCRATCH(int64_t, first, n + 2);
    SCRATCH(double, row, segments + 2);
    SCRATCH(int32_t, sources, segments + 2);
    int64_t capacity = 2 * segments + 4;
    SCRATCH(struct { double excess; int32_t origin; }, table, capacity);
    Segments s = {n, m, 0, start, start + n, numbers + n, numbers, numbers + n * (m + 1)};
    EACH(used, segments + 2) row[used] = INFINITY;
    first[1] = 1;
    for (int64_t t = 1; t <= n; t++) {
        if (first[t] > first[t - 1]) begin(&s, t - 1, best[t - 1]);
        extend(&s, weights + (t - 1) * m, data + (t - 1) * m);
        int64_t low = segments + 1, high = -1, kept = 0, size = first[t];
        double room = slack - loss[t];
        EACH(j, s.count) {
            s.value[j] += misfits[t - 1];
            int64_t from = start[j];
            double step = s.value[j] + gamma - best[t];
            bool ripe = places[t] - places[from] >= length;
            EACH(entry, ripe && step <= room ? first[from + 1] - first[from] : 0) {
                int64_t used = lowest[from] + entry + 1;
                double reached = table[first[from] + entry].excess + step;
                if (used <= segments && reached <= room && reached < row[used]) {
                    row[used] = reached, sources[used] = from;
                    low = MIN(low, used), high = MAX(high, used);
                }
            }
            if (s.value[j] > best[t] + slack) s.until[j] = MIN(s.until[j], places[t] + length);
            if (t < n && places[t + 1] < s.until[j]) keep(&s, j, kept++);
        }
        s.count = kept, lowest[t] = low;
        if (size + segments >= capacity) {
            void *larger = realloc(table, (capacity *= 2) * sizeof *table);
            if (!larger) return NO_MEMORY;
            table = larger;
        }
        for (int64_t used = low; used <= high; used++, size++) {
            table[size].excess = row[used], table[size].origin = sources[used];
            row[used] = INFINITY;
        }
        first[t + 1] = size;
        if (size > limit) return cuts[0] = -2, DONE;
    }
    int64_t count = 0;  // each segment short of the number lets a rival be dearer by its price
    EACH(entry, first[n + 1] - first[n]) {
        double needed = table[first[n] + entry].excess + gamma * (segments - lowest[n] - entry);
        if (needed <= slack) slack = needed, count = lowest[n] + entry;
    }
    for (int64_t used = count, t = n; used > 0; used--)
        t = cuts[used - 1] = table[first[t] + used - lowest[t]].origin;
    return DONE;
}
