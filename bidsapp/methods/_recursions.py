"""Compiled loops that whiten series, a time point at a time across many locations.

`t` counts time points, `v` locations, and `g` ARMA models. `_arma.ArmaFilters` describes
`decay`, `gain` and `scale`.
"""

import numpy as np

from bidsapp.methods._compiled import compiled
from bidsapp.methods.arrays import Floats, Ints


@compiled
def whiten(data: Floats, decay: Floats, gain: Floats, scale: Floats) -> Floats:
    """Apply L^-1, where R = L L': each value less its prediction, over that error's SD."""
    result = np.empty(data.shape)
    predicted = np.zeros(data.shape[1])
    for t in range(data.shape[0]):
        for v in range(data.shape[1]):
            error = data[t, v] - predicted[v]
            result[t, v] = error * scale[t]
            predicted[v] = decay[t] * predicted[v] + gain[t] * error
    return result


@compiled
def whiten_transposed(data: Floats, decay: Floats, gain: Floats, scale: Floats) -> Floats:
    """Apply the transpose of `whiten`."""
    result = np.empty(data.shape)
    carried = np.zeros(data.shape[1])
    for t in range(data.shape[0] - 1, -1, -1):
        for v in range(data.shape[1]):
            value = data[t, v] * scale[t] + gain[t] * carried[v]
            result[t, v] = value
            carried[v] = decay[t] * carried[v] - value
    return result


@compiled
def gather(data: Floats, columns: Ints) -> Floats:
    """Copy some columns into a contiguous array."""
    result = np.empty((len(data), len(columns)))
    for t in range(len(data)):
        for v in range(len(columns)):
            result[t, v] = data[t, columns[v]]
    return result


@compiled
def whitened_squares(data: Floats, decay: Floats, gain: Floats, scale: Floats) -> Floats:
    """Give y' R^-1 y (filter, location) for several filters."""
    count, width = data.shape
    result = np.zeros((len(decay), width))
    for g in range(len(decay)):
        d, k, w = decay[g], gain[g], scale[g] ** 2
        predicted, total = np.zeros(width), result[g]
        # Two time points a pass halve the loads and stores, which are what this loop waits for.
        for t in range(0, count - 1, 2):
            d0, d1, k0, k1, w0, w1 = d[t], d[t + 1], k[t], k[t + 1], w[t], w[t + 1]
            for v in range(width):
                first = data[t, v] - predicted[v]
                between = d0 * predicted[v] + k0 * first
                second = data[t + 1, v] - between
                predicted[v] = d1 * between + k1 * second
                total[v] += w0 * first * first + w1 * second * second
        if count % 2:
            total += w[-1] * (data[-1] - predicted) ** 2
    return result


@compiled
def keep_best(
    models: Ints,
    members: Ints,
    squares: Floats,
    coordinates: Floats,
    penalties: Floats,
    dof: int,
    best_index: Ints,
    best_criterion: Floats,
    best_squares: Floats,
    best_coordinates: Floats,
) -> None:
    """Work out each candidate's REML criterion, and record it where it is the least so far.

    `squares` (model, member) comes in as y' R^-1 y, and loses what the design explains. The last
    four arrays are those of `_arma.BestModels`, and are updated in place at `members`.
    """
    for g in range(len(models)):
        for r in range(coordinates.shape[1]):
            for v in range(len(members)):
                squares[g, v] -= coordinates[g, r, v] ** 2
    for v, member in enumerate(members):
        winner = -1
        for g in range(len(models)):
            criterion = dof * np.log(max(squares[g, v], 1e-300)) + penalties[models[g]]
            if criterion < best_criterion[member]:
                winner, best_criterion[member] = g, criterion
        if winner >= 0:
            best_index[member], best_squares[member] = models[winner], squares[winner, v]
            for r in range(coordinates.shape[1]):
                best_coordinates[r, member] = coordinates[winner, r, v]
