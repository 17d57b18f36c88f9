// Each edge has two `ends`, each cell `width` `edges`, and each value m components.
#include "../_backend/kernels.h"

void differences(const int32_t *ends, int64_t count, int64_t m, const double *values,
                 double *result) {
    EACH(k, m) EACH(j, count)
        result[j * m + k] = values[ends[2 * j] * m + k] - values[ends[2 * j + 1] * m + k];
}

void divergence(const int32_t *ends, int64_t count, int64_t m, const double *weights,
                const double *differences, double *sums) {
    EACH(k, m) EACH(j, count) {
        double flux = weights[j] * differences[j * m + k];
        sums[ends[2 * j] * m + k] += flux;
        sums[ends[2 * j + 1] * m + k] -= flux;
    }
}

void cell_sums(const int32_t *edges, int64_t count, int64_t width, const double *values,
               const double *metric, bool weighted, double *result) {
    EACH(i, count) {
        double sum = 0;
        for (int64_t e = i * width; e < (i + 1) * width; e++)
            sum += weighted ? metric[e] * values[edges[e]] : values[edges[e]];
        result[i] = sum;
    }
}

void edge_sums(const int32_t *edges, int64_t count, int64_t width, const double *values,
               const double *metric, bool weighted, double *sums) {
    EACH(i, count) for (int64_t e = i * width; e < (i + 1) * width; e++)
        sums[edges[e]] += weighted ? metric[e] * values[i] : values[i];
}

void squares_and_sizes(const int32_t *edges, int64_t count, int64_t width, int64_t m,
                       const double *differences, double *squares, double *sizes) {
    EACH(k, m) EACH(i, count) {
        double square = 0, size = 0;
        EACH(e, width) {
            double difference = differences[edges[i * width + e] * m + k];
            square += difference * difference;
            size += fabs(difference);
        }
        squares[i] += square;
        sizes[i] += size;
    }
}
