// Random numbers for the kernels, by SplitMix64
#include "kernels.h"

INLINE uint64_t bits(uint64_t *seed) {
    uint64_t z = *seed += 0x9E3779B97F4A7C15;
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9;
    z = (z ^ (z >> 27)) * 0x94D049BB133111EB;
    return z ^ (z >> 31);
}
INLINE int64_t below(uint64_t *seed, int64_t end) { return (bits(seed) >> 32) * end >> 32; }
INLINE double uniform(uint64_t *seed) { return ((bits(seed) >> 11) + 0.5) / 0x1p53; }
