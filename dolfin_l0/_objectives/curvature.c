#include "../_backend/kernels.h"

static const double ROUNDING = 1e-12;

// Whether h H + e E has an LDLᵀ factorization with positive D, once noise is allowed for
static bool semidefinite(int64_t size, const double *H, const double *E, double h, double e,
                         double noise, double *work) {
    EACH(a, size) {
        EACH(b, a + 1) {
            double entry = h * H[a * size + b] + e * E[a * size + b] + (a == b ? 4 * noise : 0);
            EACH(c, b) entry -= work[a * size + c] * work[b * size + c] / work[c * size + c];
            work[a * size + b] = entry;
        }
        if (!(work[a * size + a] > 0)) return false;
    }
    return true;
}

// Row k of `columns` has the k-th columns of all cell matrices, at the cells' `dofs`. `holds` says
// whether all of them are convex, and whether both of their parts are.
Status split(const double *columns, int64_t length, const int32_t *dofs, int64_t count, int64_t nv,
             const int32_t *corners, int64_t edges, int64_t m, double *metric, double *stiffness,
             bool *holds) {
    int64_t size = nv * m;
    SCRATCH(double, H, 3 * size * size);
    double *E = H + size * size, *work = E + size * size, mean[nv][nv], sums[nv];
    bool convex = true, separable = true;
    EACH(i, count) {
        double trace = 0, constant = 0, energy = 0;
        memset(E, 0, size * size * sizeof *E);
        EACH(a, nv) {
            EACH(k, m) EACH(c, size)
                H[(a * m + k) * size + c] = columns[c * length + dofs[i * nv + a] * m + k];
            sums[a] = 0;
            EACH(b, nv) {
                mean[a][b] = 0;  // over the components of a vector-valued u
                EACH(k, m) mean[a][b] += H[(a * m + k) * size + b * m + k] / m;
                sums[a] += mean[a][b];
            }
            trace += fabs(mean[a][a]);
            constant += sums[a];
        }
        double noise = ROUNDING * trace;
        EACH(e, edges) {
            int64_t a = corners[2 * e], b = corners[2 * e + 1];
            double weight = (constant > noise ? sums[a] * sums[b] / constant : 0) - mean[a][b];
            metric[i * edges + e] = weight;
            energy += 2 * weight;
            EACH(k, m) {
                int64_t p = a * m + k, q = b * m + k;
                E[p * size + q] = E[q * size + p] = -weight;
                E[p * size + p] += weight;
                E[q * size + q] += weight;
            }
        }
        stiffness[i] = trace > 0 ? energy / MAX(constant, noise) : 0;
        if (trace > 0 && !(semidefinite(size, H, E, 0, 1, noise, work) &&
                           semidefinite(size, H, E, 1, -1, noise, work))) {
            separable = false;
            convex = convex && semidefinite(size, H, E, 1, 0, noise, work);
        }
    }
    holds[0] = convex, holds[1] = separable;
    return DONE;
}
