  // Rz Ry Rx diag(scale); a plane has only Rz.
  matrix linear_part(vector scale, vector rotation) {
    int D = rows(scale);
    matrix[D, D] A = diag_matrix(scale);
    for (k in 1 : rows(rotation)) {
      int i = D == 2 ? 1 : k % 3 + 1;
      int j = D == 2 ? 2 : (k + 1) % 3 + 1;
      matrix[D, D] turn = diag_matrix(rep_vector(1, D));
      turn[i, i] = cos(rotation[k]);
      turn[i, j] = -sin(rotation[k]);
      turn[j, i] = sin(rotation[k]);
      turn[j, j] = cos(rotation[k]);
      A = turn * A;
    }
    return A;
  }

  // The node nearest to x, counted from 0. Stan cannot round to an integer, so this bisects.
  int nearest_node(real x, int count) {
    int low = 1;
    int high = count - 1;
    while (high - low > 1) {
      int middle = (low + high) %/% 2;
      if (x >= middle - 0.5) {
        low = middle;
      } else {
        high = middle;
      }
    }
    return low;
  }

  // The spline at x, a position counted in nodes. It is level beyond its edge.
  real surface(vector x, vector nodes, array[] int shape) {
    int D = rows(x);
    int first = 1;
    int stride = 1;
    matrix[3, 3] weight = rep_matrix(1, 3, 3);
    real value = 0;
    for (d in 1 : D) {
      real held = fmin(fmax(x[d], 1), shape[d] - 2);
      int node = nearest_node(held, shape[d]);
      real t = held - node;
      weight[1, d] = square(0.5 - t) / 2;
      weight[2, d] = 0.75 - square(t);
      weight[3, d] = square(0.5 + t) / 2;
      first += (node - 1) * stride;
      stride *= shape[d];
    }
    for (k in 1 : (D == 3 ? 3 : 1)) {
      for (j in 1 : 3) {
        for (i in 1 : 3) {
          value += weight[i, 1] * weight[j, 2] * weight[k, 3]
                   * nodes[first + i - 1 + shape[1] * (j - 1 + shape[2] * (k - 1))];
        }
      }
    }
    return value;
  }
