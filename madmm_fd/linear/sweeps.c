#include <stdint.h>

/* One Gauss-Seidel sweep toward the minimiser of ½ |z − values|² in M + Σ costᵢ |zᵢ|, within bounds.

   `apart` holds values − z, and `outside` any further force, such as the product of M's other ranks'
   columns with that. `costs` and `outside` may be null. */
static void sweep(int64_t size, int64_t is_backward, const int64_t *starts,
                  const int32_t *columns, const double *entries, const double *inverse_diagonal,
                  const double *outside, const double *lower, const double *upper,
                  const double *costs, double *apart, double *z)
{
    /* A row waits for the one before it, so the sweep takes turns between four distant places. */
    const int64_t quarter = (size + 3) / 4;
    for (int64_t turn = 0; turn < 4 * quarter; turn++) {
        const int64_t count = (turn & 3) * quarter + (turn >> 2);
        if (count >= size)
            continue;
        const int64_t row = is_backward ? size - 1 - count : count;
        double force = outside ? outside[row] : 0;
        for (int64_t entry = starts[row]; entry < starts[row + 1]; entry++)
            force += entries[entry] * apart[columns[entry]];
        double value = z[row] + force * inverse_diagonal[row];
        if (costs) {
            const double threshold = costs[row] * inverse_diagonal[row];
            value = value > threshold ? value - threshold : value < -threshold ? value + threshold : 0 * value;
        }
        value = value < lower[row] ? lower[row] : value;
        value = value > upper[row] ? upper[row] : value;
        apart[row] -= value - z[row];
        z[row] = value;
    }
}

/* The same for each of `copies` pieces of the vectors, which share the matrix. */
void projected_sweep(int64_t copies, int64_t size, int64_t is_backward, const int64_t *starts,
                     const int32_t *columns, const double *entries, const double *inverse_diagonal,
                     const double *outside, const double *lower, const double *upper,
                     const double *costs, double *apart, double *z)
{
    for (int64_t at = 0; at < copies * size; at += size)
        sweep(size, is_backward, starts, columns, entries, inverse_diagonal,
              outside ? outside + at : 0, lower + at, upper + at, costs ? costs + at : 0,
              apart + at, z + at);
}
