#include "../_backend/kernels.h"

// For each bin, the weight and the number of its keys
void histogram(const int64_t *keys, const int64_t *weights, int64_t count, int64_t shift,
               int64_t *bins) {
    EACH(i, count) {
        int64_t *bin = bins + 2 * ((keys[i] >> shift) & (BINS - 1));
        bin[0] += weights[i];
        bin[1]++;
    }
}

// Mark the keys above the bin `crossing`, and list those in it. Returns their number.
int64_t sift(const int64_t *keys, int64_t count, int64_t shift, int64_t crossing, bool *above,
              int64_t *inside) {
    int64_t found = 0;
    EACH(i, count) {
        int64_t digit = (keys[i] >> shift) & (BINS - 1);
        above[i] = digit > crossing;
        inside[found] = i;
        found += digit == crossing;
    }
    return found;
}
