// Functional registration in a plane or a volume, with a prior centred on anatomy.
//
// The floating map is a gain times the reference at T^-1(u), plus a constant and smooth noise.
// With r the correlation of the two once both are whitened, the likelihood is (1 - r^2)^(-n / 2).
// The reference arrives as the coefficients of a quadratic B-spline.
functions {
#include functions.stan
}
data {
  int<lower=2, upper=3> D;
  int<lower=1> V;                      // voxels of the floating map
  int<lower=1> terms;                  // of the whitening filter, for each voxel
  matrix[D, V] points;                 // millimetres from the region's centre
  vector[V] observed;                  // the whitened floating map, less its constant, of length 1
  vector[V] constant;                  // a whitened map of ones, of length 1
  array[terms, V] int<lower=1, upper=V> neighbours;
  array[terms] vector[V] weights;
  array[3] int<lower=1> shape;         // of the spline's grid
  matrix[D, D + 1] to_nodes;           // from millimetres to that grid
  vector[shape[1] * shape[2] * shape[3]] nodes;  // the first axis runs fastest
  real<lower=0> effective_voxels;
  real<lower=0> least_loss;            // keeps 1 - r^2 above 0 when the maps agree exactly
  vector<lower=0>[4 * D - 3] spreads;  // the prior's scale for each parameter
  real<lower=0> degrees;               // and its degrees of freedom
  vector<lower=0>[4 * D - 3] limits;   // the deviations of the normal that tapers its tails
}
parameters {
  vector[4 * D - 3] q;                 // the shifts, the log scales and the unbounded angles
}
model {
  int K = 4 * D - 3;
  vector[K] standard = q ./ spreads;
  vector[D] scale = exp(q[(D + 1) : (2 * D)]);
  vector[2 * D - 3] rotation = tanh(q[(2 * D + 1) : K] / 2) * pi() / 2;
  // The inverse of rotation x scaling is its transpose over the squared scales.
  matrix[D, D] back = diag_pre_multiply(1 ./ square(scale), linear_part(scale, rotation)');
  matrix[D, V] sources = back * (points - rep_matrix(q[1 : D], V));
  matrix[D, V] moved = to_nodes * append_row(sources, rep_row_vector(1, V));
  vector[V] predicted;
  vector[V] white = rep_vector(0, V);
  real explained;
  for (v in 1 : V) {
    predicted[v] = surface(col(moved, v), nodes, shape);
  }
  for (term in 1 : terms) {
    white += weights[term] .* predicted[neighbours[term]];
  }
  white -= dot_product(constant, white) * constant;
  // A negative correlation is no match.
  explained = square(fmax(dot_product(white, observed), 0)) / (dot_self(white) + 1e-30);
  target += -effective_voxels / 2 * log(1 - explained + least_loss);
  // Two multivariate t priors: one for the shifts, and one for the scales and angles.
  target += -(degrees + D) / 2 * log1p(dot_self(standard[1 : D]) / degrees);
  target += -(degrees + K - D) / 2 * log1p(dot_self(standard[(D + 1) : K]) / degrees);
  target += -dot_self(q ./ limits) / 2;
}
