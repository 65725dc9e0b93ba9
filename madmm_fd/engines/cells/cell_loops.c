/* Loops over cells for degree-one elements. kernels.py defines:
 *   NV      vertices of a cell
 *   NC      entities in a cell's closure
 *   NP      the most coarse vertices that a fine vertex is the mean of
 *   AFFINE  1 if every cell's mass matrix is a multiple of the reference simplex's
 *   Index   PETSc's integer type
 *
 * A symmetric cell matrix is stored as its NE entries above the diagonal (`edges`), and its NV row
 * sums (`sums`, NULL when all vanish). Its action is then a sum of differences, exact on constants.
 * A cell's mass matrix is its `weight` times a matrix that sums to one, stored the same way. */
#include <math.h>
#include <stddef.h>
#include <stdint.h>

#define NE (NV * (NV - 1) / 2)
#define UNROLL _Pragma("GCC unroll 32")
#define EACH(i) UNROLL for (int i = 0; i < NV; i++)
#define EACH_EDGE(i, j) EACH(i) UNROLL for (int j = i + 1; j < NV; j++)
#define EDGE(i, j) ((i) * (2 * NV - (i) - 1) / 2 + (j) - (i) - 1)

/* The state and adjoint at one node. */
typedef double Pair __attribute__((vector_size(16), aligned(8)));

#define ADD_EDGES(Type, out, edges, x) \
    EACH_EDGE(i, j) { \
        Type flux = (edges)[EDGE(i, j)] * (x[j] - x[i]); \
        out[i] += flux; \
        out[j] -= flux; }

#if AFFINE
#define UNIT_MASS(Type, out, c, x) { \
    Type sum = x[0]; \
    UNROLL for (int i = 1; i < NV; i++) sum += x[i]; \
    EACH(i) out[i] = (sum + x[i]) * (1.0 / (NV * (NV + 1))); }
#else
#define UNIT_MASS(Type, out, c, x) { \
    EACH(i) out[i] = mass_sums[c * NV + i] * x[i]; \
    ADD_EDGES(Type, out, mass_edges + c * NE, x) }
#endif

void mass(int64_t first, int64_t last, const Index *restrict nodes, const double *restrict in,
          double *restrict out, const double *restrict weight, const double *restrict mass_edges,
          const double *restrict mass_sums)
{
    for (int64_t c = first; c < last; c++, nodes += NV) {
        double x[NV], y[NV];
        EACH(i) x[i] = in[nodes[i]];
        UNIT_MASS(double, y, c, x)
        EACH(i) out[nodes[i]] += weight[c] * y[i];
    }
}

/* out += [K, scale[0] M_control; scale[1] M_observation, K] in */
void coupled(int64_t first, int64_t last, const Index *restrict nodes, const Pair *restrict in,
             Pair *restrict out, const double *restrict edges, const double *restrict sums,
             const double *control, const double *observation, const double *restrict mass_edges,
             const double *restrict mass_sums, const Pair *restrict scale)
{
    for (int64_t c = first; c < last; c++, nodes += NV) {
        Pair x[NV], y[NV], weight = *scale * (Pair){control[c], observation[c]};
        EACH(i) x[i] = in[nodes[i]];
        UNIT_MASS(Pair, y, c, x)
        EACH(i) y[i] = weight * (Pair){y[i][1], y[i][0]};
        ADD_EDGES(Pair, y, edges + c * NE, x)
        if (sums) EACH(i) y[i] += sums[c * NV + i] * x[i];
        EACH(i) out[nodes[i]] += y[i];
    }
}

/* out += scale A in, where A has a dense matrix for each listed cell. In arrays of pairs, whose
 * `width` is 2, it takes the state and adds to the adjoint's equation. */
void listed(int64_t first, int64_t last, const Index *restrict nodes, int64_t width,
            const double *restrict in, double *restrict out, int64_t count,
            const int64_t *restrict cells, const double *restrict entries, double scale)
{
    for (int64_t k = 0; k < count; k++, entries += NV * NV) {
        if (cells[k] < first || cells[k] >= last) continue;
        const Index *corners = nodes + (cells[k] - first) * NV;
        EACH(i) {
            double sum = 0;
            EACH(j) sum += entries[i * NV + j] * in[width * corners[j]];
            out[width * corners[i] + width - 1] += scale * sum;
        }
    }
}

static inline void unpack(double a[NV][NV], const double *edges, const double *sums, int64_t c)
{
    EACH(i) a[i][i] = sums ? sums[c * NV + i] : 0;
    EACH_EDGE(i, j) {
        a[i][j] = a[j][i] = edges[c * NE + EDGE(i, j)];
        a[i][i] -= a[i][j];
        a[j][j] -= a[i][j];
    }
}

/* out += the diagonal, and the sums of absolute values in each row */
void diagonals(int64_t first, int64_t last, const Index *restrict nodes, Pair *restrict out,
               const double *restrict edges, const double *restrict sums)
{
    for (int64_t c = first; c < last; c++, nodes += NV) {
        double a[NV][NV];
        unpack(a, edges, sums, c);
        EACH(i) {
            double absolute = 0;
            EACH(j) absolute += fabs(a[i][j]);
            out[nodes[i]] += (Pair){a[i][i], absolute};
        }
    }
}

/* Prolongation and its transpose. A fine node is the mean of NP `corners`, or, if there are
 * `shares`, a weighted sum of NV. Coarse nodes from `owned` on are in `ghosts`. */
#define COARSE(k) (*(corners[k] < owned ? coarse + corners[k] : ghosts + (corners[k] - owned)))
#define TRANSFERS(Type, name) \
void prolong_##name(int64_t count, const Index *corners, const double *shares, int64_t owned, \
                    const Type *coarse, const Type *ghosts, Type *restrict fine) \
{ \
    if (shares) for (int64_t n = 0; n < count; n++, corners += NV) \
        EACH(k) fine[n] += COARSE(k) * shares[n * NV + k]; \
    else for (int64_t n = 0; n < count; n++, corners += NP) \
        UNROLL for (int k = 0; k < NP; k++) fine[n] += COARSE(k) * (1.0 / NP); \
} \
void restrict_##name(int64_t count, const Index *corners, const double *shares, int64_t owned, \
                     Type *coarse, Type *ghosts, const Type *restrict fine) \
{ \
    if (shares) for (int64_t n = 0; n < count; n++, corners += NV) \
        EACH(k) COARSE(k) += fine[n] * shares[n * NV + k]; \
    else for (int64_t n = 0; n < count; n++, corners += NP) \
        UNROLL for (int k = 0; k < NP; k++) COARSE(k) += fine[n] * (1.0 / NP); \
}
TRANSFERS(double, values)
TRANSFERS(Pair, pairs)

/* Finds the entity of the parent cell that each vertex of a fine cell came from, or -1. */
void find_origins(int64_t count, const Index *parent_cells, const Index *parent_points,
                  const Index *fine_closures, const Index *coarse_closures, int8_t *origins)
{
    for (int64_t c = 0; c < count; c++) {
        const Index *closure = coarse_closures + (int64_t)parent_cells[c] * NC;
        EACH(i) {
            Index point = parent_points[fine_closures[c * NC + i]];
            int origin = -1;
            for (int e = 0; e < NC; e++) origin = closure[e] == point ? e : origin;
            origins[c * NV + i] = origin;
        }
    }
}

/* Adds P' A P of each fine cell to its parent. Row e of `weights` interpolates to the centre of
 * entity e. Without `origins`, `weights` has a row for each vertex of each fine cell. */
void coarsen(int64_t count, const Index *parent_cells, const int8_t *origins,
             const double *restrict weights, const double *restrict edges,
             const double *restrict sums, double *restrict coarse_edges,
             double *restrict coarse_sums)
{
    for (int64_t c = 0; c < count; c++) {
        int64_t parent = parent_cells[c];
        double a[NV][NV], p[NV][NV], ap[NV][NV] = {0};
        unpack(a, edges, sums, c);
        EACH(i) EACH(j) p[i][j] = weights[(origins ? origins[c * NV + i] : c * NV + i) * NV + j];
        EACH(i) EACH(k) EACH(j) ap[i][j] += a[i][k] * p[k][j];
        EACH_EDGE(i, j) {
            double entry = 0;
            EACH(k) entry += p[k][i] * ap[k][j];
            coarse_edges[parent * NE + EDGE(i, j)] += entry;
        }
        if (sums) EACH(k) EACH(j) coarse_sums[parent * NV + j] += sums[c * NV + k] * p[k][j];
    }
}
