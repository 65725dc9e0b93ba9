/* Loops over nodes, which follow cell_loops.c. The solver is bound by memory traffic, and each of
 * these does in one pass what NumPy would do in several. */
#define NODES for (int64_t n = 0; n < count; n++)

static inline double clip(double x, double low, double high)
{
    x = x < low ? low : x;
    return x > high ? high : x;
}

double squared_distance(int64_t count, const double *weight, const double *x, const double *y)
{
    double sum = 0;
    if (y) NODES sum += weight[n] * (x[n] - y[n]) * (x[n] - y[n]);
    else NODES sum += weight[n] * x[n] * x[n];
    return sum;
}

void interleave(int64_t count, const double *y, const double *p, Pair *restrict out)
{
    NODES out[n] = (Pair){y[n], p[n]};
}

void separate(int64_t count, const Pair *in, double y_scale, double *restrict y, double p_scale,
              double *restrict p)
{
    NODES { y[n] = y_scale * in[n][0]; p[n] = p_scale * in[n][1]; }
}

/* Turns the two equations' left-hand sides into their residuals. */
void subtract_from_loads(int64_t count, const double *control, const double *load,
                         const double *target, double adjoint_scale, Pair *restrict sides)
{
    NODES {
        Pair loads = {control[n] + load[n], target[n]};
        sides[n] = (loads - sides[n]) * (Pair){1, adjoint_scale};
    }
}

/* One projected Jacobi update of z from force = M (values - z), and the new values - z. */
void sweep(int64_t count, const double *force, const double *inverse_lumped, double damping,
           double threshold, const double *lower, const double *upper, const double *values,
           double *restrict z, double *restrict difference)
{
    NODES {
        double moved = z[n] + damping * inverse_lumped[n] * force[n];
        double shrunk = fabs(moved) <= threshold ? 0 : moved - copysign(threshold, moved);
        z[n] = clip(shrunk, lower[n], upper[n]);
        difference[n] = values[n] - z[n];
    }
}

/* The squared dual norm of what neither the active bounds nor the L1 term can balance of a force at
 * z. */
double unbalanced(int64_t count, const double *force, const double *lumped,
                  const double *inverse_lumped, double beta, const double *lower,
                  const double *upper, const double *z)
{
    double sum = 0;
    NODES {
        double push = force[n] * inverse_lumped[n];
        push -= z[n] == 0 ? clip(push, -beta, beta) : copysign(beta, z[n]);
        push = ((z[n] <= lower[n]) & (push < 0)) | ((z[n] >= upper[n]) & (push > 0)) ? 0 : push;
        sum += lumped[n] * push * push;
    }
    return sum;
}

/* For each node's block [d, -c; o, d], the entries (d, c, o)/(d d + c o) of its inverse. */
void invert_blocks(int64_t count, const Pair *diagonals, double control_scale,
                   const double *control, double observation_scale, const double *observation,
                   double *restrict inverse)
{
    NODES {
        double d = diagonals[n][1];
        double c = control_scale * control[n], o = observation_scale * observation[n];
        double factor = 1 / (d * d + c * o);
        inverse[3 * n] = d * factor;
        inverse[3 * n + 1] = c * factor;
        inverse[3 * n + 2] = o * factor;
    }
}

void solve_blocks(int64_t count, const double *inverse, const Pair *in, Pair *restrict out)
{
    NODES {
        Pair crossed = {inverse[3 * n + 1] * in[n][1], -inverse[3 * n + 2] * in[n][0]};
        out[n] = inverse[3 * n] * in[n] + crossed;
    }
}
