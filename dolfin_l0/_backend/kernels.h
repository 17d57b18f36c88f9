// What all kernels share. Tables are in rows, as in NumPy. See kernels.py for how they are called.
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef enum { DONE, NO_MEMORY } Status;

#define INLINE static inline __attribute__((always_inline))
#define EACH(i, count) for (int64_t i = 0, i##_end = (count); i < i##_end; i++)
#define MIN(a, b) ((b) < (a) ? (b) : (a))
#define MAX(a, b) ((b) > (a) ? (b) : (a))

// For a function whose loops gain from wide vectors. The processor picks its version at run time.
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define WIDE __attribute__((target_clones("avx2", "default"), optimize("O3")))
#else
#define WIDE
#endif

INLINE double square(double x) { return x * x; }

INLINE double clip(double x, double low, double high) { return MIN(MAX(x, low), high); }

static inline void release(void *variable) { free(*(void **)variable); }

// An array of zeros that lives until the function returns
#define SCRATCH(type, name, count)                                                  \
    type *name __attribute__((cleanup(release))) = calloc((count) + 1, sizeof(type)); \
    if (!name) return NO_MEMORY

// The representative of i in a union-find forest
INLINE int32_t find(int32_t *parent, int32_t i) {
    while (parent[i] != i) {
        parent[i] = parent[parent[i]];
        i = parent[i];
    }
    return i;
}

// Join the tree with the root a and that of b. The lower root stays, and is returned.
INLINE int32_t unite(int32_t *parent, int32_t a, int32_t b) {
    b = find(parent, b);
    parent[MAX(a, b)] = MIN(a, b);
    return MIN(a, b);
}
