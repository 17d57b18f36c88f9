// Each edge has two `ends`, each cell `width` `edges`, and each value m components.
#include "../_backend/kernels.h"

// Compile a statement once more for the usual value of a size, so that its loops unroll.
#define USUALLY(size, value, ...)     \
    if (size == value) {              \
        const int64_t size = value;   \
        __VA_ARGS__                   \
    } else {                          \
        __VA_ARGS__                   \
    }
#define EDGES(e) _Pragma("GCC unroll 3") for (int e = 0; e < width; e++)

void differences(const int32_t *ends, int64_t count, int64_t m, const double *values,
                 double *result) {
    USUALLY(m, 1, EACH(k, m) EACH(j, count) {
        result[j * m + k] = values[ends[2 * j] * m + k] - values[ends[2 * j + 1] * m + k];
    })
}

void divergence(const int32_t *ends, int64_t count, int64_t m, const double *weights,
                const double *differences, double *sums) {
    USUALLY(m, 1, EACH(k, m) EACH(j, count) {
        double flux = weights[j] * differences[j * m + k];
        sums[ends[2 * j] * m + k] += flux;
        sums[ends[2 * j + 1] * m + k] -= flux;
    })
}

void cell_sums(const int32_t *edges, int64_t count, int64_t width, const double *values,
               const double *metric, bool weighted, double *result) {
    USUALLY(width, 3, EACH(i, count) {
        double sum = 0;
        EDGES(e) {
            double value = values[edges[i * width + e]];
            sum += weighted ? metric[i * width + e] * value : value;
        }
        result[i] = sum;
    })
}

void edge_sums(const int32_t *edges, int64_t count, int64_t width, const double *values,
               const double *metric, bool weighted, double *sums) {
    USUALLY(width, 3, EACH(i, count) EDGES(e) {
        sums[edges[i * width + e]] += weighted ? metric[i * width + e] * values[i] : values[i];
    })
}

void squares_and_sizes(const int32_t *edges, int64_t count, int64_t width, int64_t m,
                       const double *differences, double *squares, double *sizes) {
    USUALLY(width, 3, EACH(k, m) EACH(i, count) {
        double square = 0, size = 0;
        EDGES(e) {
            double difference = differences[edges[i * width + e] * m + k];
            square += difference * difference;
            size += fabs(difference);
        }
        squares[i] += square;
        sizes[i] += size;
    })
}
