// Bayesian functional registration in a plane or a volume: the Gibbs posterior of Eq. 13 in
// Wang, Datta and Lindquist, "Bayesian functional registration of fMRI activation maps".
//
// Side 1 is the forward loss: the reference's voxels against the floating map at T(s).
// Side 2 is the reverse loss: the floating map's voxels against the reference at T_rv(s).
// Both maps arrive kriged, as the coefficients of a quadratic B-spline on a finer grid.
functions {
#include functions.stan

  // |R - b Y(T)|^2 + lambda_T Reg(T) + lambda_b (log b - log b0)^2, where M = [A theta].
  real loss(matrix M, real log_b, matrix points, vector values, vector nodes,
            array[] int shape, matrix to_nodes, matrix M0, real log_b0,
            real lambda_T, real lambda_b) {
    int D = rows(M);
    matrix[D, cols(points)] moved = to_nodes * append_row(M * points, points[D + 1]);
    vector[cols(points)] warped;
    for (v in 1 : cols(points)) {
      warped[v] = surface(col(moved, v), nodes, shape);
    }
    return dot_self(values - exp(log_b) * warped)
           + lambda_T * dot_self(to_vector((M - M0) * points))
           + lambda_b * square(log_b - log_b0);
  }
}
data {
  int<lower=2, upper=3> D;
  array[2] int<lower=1> V;             // voxels in each loss
  matrix[D + 1, V[1]] points;          // millimetres from the region's centre, above a row of ones
  matrix[D + 1, V[2]] reverse_points;
  vector[V[1]] values;
  vector[V[2]] reverse_values;
  array[3] int<lower=1> shape;         // of the spline's grid, which both maps share
  matrix[D, D + 1] to_nodes;           // from millimetres to that grid
  vector[shape[1] * shape[2] * shape[3]] floating_nodes;  // the first axis runs fastest
  vector[shape[1] * shape[2] * shape[3]] reference_nodes;
  array[2] matrix[D, D + 1] M0;        // the centres of the priors
  vector[2] log_b0;
  vector<lower=0>[2] lambda_T;
  vector<lower=0>[2] lambda_b;
  real<lower=0> least_loss;            // keeps phi above 0 when the maps agree exactly
}
transformed data {
  int turns = D == 2 ? 1 : 3;
  // One for each voxel and each normal prior, and two for phi's prior: 2V + 14 in the paper.
  int power = V[1] + V[2] + 2 * (2 * D + turns + 1) + 2;
}
parameters {
  vector[D] shift;
  vector<lower=0>[D] scale;
  vector<lower=-pi() / 2, upper=pi() / 2>[turns] rotation;
  real log_b;
  vector[D] reverse_shift;
  vector<lower=0>[D] reverse_scale;
  vector<lower=-pi() / 2, upper=pi() / 2>[turns] reverse_rotation;
  real reverse_log_b;
  real<lower=0> phi;
}
model {
  matrix[D, D + 1] M = append_col(linear_part(scale, rotation), shift);
  // Transposed, since the inverse of rotation x scaling is scaling x rotation.
  matrix[D, D + 1] M_rv = append_col(linear_part(reverse_scale, reverse_rotation)', reverse_shift);
  real total = least_loss
               + loss(M, log_b, points, values, floating_nodes, shape, to_nodes,
                      M0[1], log_b0[1], lambda_T[1], lambda_b[1])
               + loss(M_rv, reverse_log_b, reverse_points, reverse_values, reference_nodes, shape,
                      to_nodes, M0[2], log_b0[2], lambda_T[2], lambda_b[2]);
  target += -power * log(phi) - total / (2 * square(phi));
}
