// The terms of the continuation. Each adds to a gradient and to the diagonal of a majorant.
#include "../../../_backend/kernels.h"

// Σ cost ψ(s), where s² = scale · (the corners' squared distances from their centre) + smoothing².
// The centre is their mean, or zero if `on_values`. ψ(s) = log(1 + bend s) / bend.
INLINE double cells_of(const int32_t *cells, int64_t count, int64_t corners, int64_t m,
                       const double *costs, bool on_values, const double *x, double scale,
                       double smoothing, double bend, double *gradient, double *diagonal) {
    double sum = 0, centre[m], floor = bend ? log1p(bend * smoothing) / bend : smoothing;
    EACH(i, count) {
        const int32_t *cell = cells + i * corners;
        double squares = 0;
        EACH(a, m) {
            centre[a] = 0;
            if (!on_values) EACH(c, corners) centre[a] += x[cell[c] * m + a] / corners;
            EACH(c, corners) squares += square(x[cell[c] * m + a] - centre[a]);
        }
        double s = sqrt(scale * squares + square(smoothing));
        double stiffness = costs[i] * scale / (s * (1 + bend * s));
        if (squares) sum += costs[i] * ((bend ? log1p(bend * s) / bend : s) - floor);
        EACH(c, corners) EACH(a, m) {
            gradient[cell[c] * m + a] += stiffness * (x[cell[c] * m + a] - centre[a]);
            diagonal[cell[c] * m + a] += stiffness;
        }
    }
    return sum;
}

double variation(const int32_t *cells, int64_t count, int64_t corners, int64_t m,
                 const double *costs, bool on_values, const double *x, double scale,
                 double smoothing, double bend, double *gradient, double *diagonal) {
#define WITH(corners, m) \
    cells_of(cells, count, corners, m, costs, on_values, x, scale, smoothing, bend, gradient, diagonal)
    if (m > 1 || corners < 2 || corners > 4) return WITH(corners, m);
    return corners == 2 ? WITH(2, 1) : corners == 3 ? WITH(3, 1) : WITH(4, 1);  // loops unroll
}

// Σ depth t (1 - t), where t ≤ ½ is the smoothed distance from the nearest level, in units of that
// level's gap to the next.
double wells(int64_t n, int64_t m, const double *x, const double *depths, const double *levels,
             const double *gaps, int64_t count, double smoothing, double *gradient,
             double *diagonal) {
    double sum = 0;
    EACH(v, n) {
        int64_t nearest = 0;
        double least = INFINITY;
        EACH(l, count) {
            double squares = 0;
            EACH(a, m) squares += square(x[v * m + a] - levels[l * m + a]);
            if (squares < least) least = squares, nearest = l;
        }
        double scale = 1 / square(gaps[nearest]);
        double t = MIN(sqrt(scale * least + square(smoothing)), 0.5);
        double stiffness = depths[v] * scale * (1 - 2 * t) / t;
        sum += depths[v] * t * (1 - t);
        EACH(a, m) {
            gradient[v * m + a] += stiffness * (x[v * m + a] - levels[nearest * m + a]);
            diagonal[v * m + a] += stiffness;
        }
    }
    return sum;
}
