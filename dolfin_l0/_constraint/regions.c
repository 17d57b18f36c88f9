#include "../_backend/kernels.h"

int64_t components(const int32_t *cells, int64_t count, int64_t corners, const bool *flat,
                   int32_t *parent, int64_t vertices) {
    EACH(v, vertices) parent[v] = v;
    EACH(i, count) if (flat[i]) {
        int32_t root = find(parent, cells[i * corners]);
        for (int c = 1; c < corners; c++) root = unite(parent, root, cells[i * corners + c]);
    }
    int32_t labels = 0;  // a parent precedes its children, so it has its label already
    EACH(v, vertices) parent[v] = parent[v] == v ? labels++ : parent[parent[v]];
    return labels;
}
