"""The Stan programs, their data, and the sampler that runs them through CmdStan."""

import hashlib
import logging
import os
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from bidsapp.methods.arrays import Floats
from bidsapp.methods.errors import MethodError
from bidsapp.methods.registration._anatomical import DEGREES, FLOOR, Posterior, prior_scales
from bidsapp.methods.registration._geometry import constrain, homogeneous, unconstrain
from bidsapp.methods.registration._model import Target
from bidsapp.methods.registration._nuts import Chains, Density, Schedule, starts
from bidsapp.methods.registration._settings import Settings

_REMEDY = (
    "Get it with 'pip install cmdstanpy' and then 'install_cmdstan', which needs make and a C++ "
    "compiler, or set CMDSTAN to the folder of a built one. The builtin sampler needs neither."
)


def stan_program(posterior: str = "published") -> str:
    """Give a posterior's Stan program, to read or to run elsewhere.

    Parameters
    ----------
    posterior : {"published", "calibrated", "anatomical"}
        As in `Settings`. The first two share the paper's program.

    Returns
    -------
    str
        The whole program, with its functions included.

    Examples
    --------
    >>> "parameters {" in stan_program("anatomical")
    True
    """
    folder = resources.files(__package__)
    Settings(posterior=posterior)  # refuses an unknown name
    name = "anatomical" if posterior == "anatomical" else "registration"
    functions = (folder / "functions.stan").read_text("utf-8")
    text = (folder / f"{name}.stan").read_text("utf-8")
    return text.replace("#include functions.stan\n", functions)


def anatomical_data(posterior: Posterior) -> dict[str, Any]:
    """Give the data block of anatomical.stan."""
    whitening = posterior.whitening
    return {
        "D": posterior.dimensions,
        "V": len(posterior.points),
        "terms": whitening.weights.shape[1],
        "points": posterior.points.T,
        "observed": posterior.observed,
        "constant": posterior.constant,
        "neighbours": whitening.neighbours.T + 1,
        "weights": whitening.weights.T,
        "shape": list(posterior.reference.shape),
        "to_nodes": posterior.reference.to_nodes[:-1],
        "nodes": posterior.reference.nodes.ravel("F"),
        "effective_voxels": posterior.effective_voxels,
        "least_loss": FLOOR,
        "spreads": prior_scales(posterior.dimensions),
        "degrees": DEGREES,
        "limits": posterior.limits,
    }


def stan_data(target: Target) -> dict[str, Any]:
    """Give the data block of registration.stan, the paper's posterior."""
    forward, reverse = sides = target.model.sides
    weights = np.array([forward.weights(*target.lambdas[:2]), reverse.weights(*target.lambdas[2:])])
    return {
        "D": target.model.dimensions,
        "V": [len(side.points) for side in sides],
        "points": homogeneous(forward.points).T,
        "reverse_points": homogeneous(reverse.points).T,
        "values": forward.values,
        "reverse_values": reverse.values,
        "shape": list(forward.other.shape),
        "to_nodes": forward.other.to_nodes[:-1],
        "floating_nodes": forward.other.nodes.ravel("F"),
        "reference_nodes": reverse.other.nodes.ravel("F"),
        "M0": np.array([side.prior[:-1] for side in sides]),
        "log_b0": [side.log_b for side in sides],
        "lambda_T": weights[:, 0],
        "lambda_b": weights[:, 1],
        "least_loss": target.model.floor,
    }


def _build(cmdstanpy: Any, text: str, folder: str) -> str:
    """Compile in a folder of our own, then move the result, so that jobs may do this at once."""
    key = hashlib.sha256((text + cmdstanpy.cmdstan_path()).encode()).hexdigest()[:16]
    program = f"{folder}/registration-{key}{'.exe' if os.name == 'nt' else ''}"
    if not os.access(program, os.X_OK):
        os.makedirs(folder, exist_ok=True)  # noqa: PTH103
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            with open(f"{scratch}/registration.stan", "w", encoding="utf-8") as source:  # noqa: PTH123
                source.write(text)
            os.replace(cmdstanpy.compile_stan_file(source.name), program)  # noqa: PTH105
    return program


@cache
def compiled_program(posterior: str) -> Any:
    """Compile a posterior's Stan program with CmdStan, or find it in the user's cache folder.

    `register` does this itself. Call it first to have one compilation serve many processes.

    Parameters
    ----------
    posterior : {"published", "calibrated", "anatomical"}
        As in `Settings`. The first two share the paper's program.

    Returns
    -------
    cmdstanpy.CmdStanModel
        Its executable is in the folder `boldalign` of `XDG_CACHE_HOME`, or else of `~/.cache`.

    Raises
    ------
    MethodError
        If CmdStan is missing or cannot compile it, or the folder cannot be written.
    """
    try:
        import cmdstanpy

        logger = logging.getLogger("cmdstanpy")
        if not logger.handlers:  # cmdstanpy would add one that reports the start of each chain
            logger.addHandler(logging.NullHandler())
        cmdstanpy.cmdstan_path()
    except (ImportError, ValueError) as error:
        raise MethodError(f"The cmdstan sampler needs CmdStan ({error}). {_REMEDY}") from None
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    try:
        built = _build(cmdstanpy, stan_program(posterior), f"{home}/boldalign")
        return cmdstanpy.CmdStanModel(exe_file=built)
    except OSError as error:
        raise MethodError(
            f"The Stan program cannot be built in {home} ({error}). Set XDG_CACHE_HOME to a "
            "writable folder, and check that make and a C++ compiler are installed."
        ) from None
    except (ValueError, RuntimeError) as error:
        raise MethodError(
            f"CmdStan could not compile the model: {str(error)[-500:]} cmdstanpy 1 needs CmdStan "
            f"2.27 or later, and cmdstanpy 2 needs 2.37. {_REMEDY}"
        ) from None


def _layout(dimensions: int) -> dict[str, Any]:
    """Say where each of the program's parameters lies in the vector of all."""
    half = 6 if dimensions == 2 else 10
    places: dict[str, slice | int] = {}
    for prefix, at in (("", 0), ("reverse_", half)):
        places[f"{prefix}shift"] = slice(at, at + dimensions)
        places[f"{prefix}scale"] = slice(at + dimensions, at + 2 * dimensions)
        places[f"{prefix}rotation"] = slice(at + 2 * dimensions, at + half - 1)
        places[f"{prefix}log_b"] = at + half - 1
    return {**places, "phi": 2 * half}


def _named(q: Floats, dimensions: int) -> dict[str, Any]:
    """Turn unbounded parameters into those that the paper's program declares."""
    values = constrain(q, dimensions)
    return {name: (q if "log" in name else values)[at] for name, at in _layout(dimensions).items()}


def _run(
    program: Any,
    data: dict[str, Any],
    target: Density,
    named: Callable[[Floats], dict[str, Any]],
    schedule: Schedule,
) -> Chains:
    """Give the draws on the program's own scale. `named` turns q into the program's parameters."""
    mode, root = target.approximate()
    covariance = root @ root.T
    with tempfile.TemporaryDirectory() as folder:
        try:
            fit = program.sample(
                data,
                chains=schedule.chains,
                parallel_chains=1,
                seed=schedule.seed,
                inits=[named(mode + root @ z) for z in starts(schedule, len(mode))],
                iter_warmup=schedule.warmup,
                iter_sampling=schedule.draws,
                metric="dense_e",
                inv_metric=(covariance + covariance.T) / 2,
                adapt_init_phase=0,  # no window for the metric, so only the step size adapts
                adapt_metric_window=0,
                adapt_step_size=schedule.warmup,
                max_treedepth=schedule.depth,
                sig_figs=15,
                output_dir=folder,
                show_progress=False,
            )
        except RuntimeError as error:
            raise MethodError(f"CmdStan failed: {error} Try the builtin sampler.") from None
        # The sampler's own columns come first, and then the parameters as they are declared.
        values = np.swapaxes(fit.draws()[..., -len(mode) :], 0, 1)
        counts = fit.method_variables()
    gradients = counts["n_leapfrog__"].sum() * (1 + schedule.warmup / schedule.draws)
    return Chains(np.array(values), int(counts["divergent__"].sum()), int(gradients))


def sample(target: Target, schedule: Schedule) -> Chains:
    """Sample the paper's posterior."""
    count, program = target.model.dimensions, compiled_program("published")
    chains = _run(program, stan_data(target), target, lambda q: _named(q, count), schedule)
    logs = [at for name, at in _layout(count).items() if "log" in name]
    chains.draws[..., logs] = np.exp(chains.draws[..., logs])
    return replace(chains, draws=unconstrain(chains.draws, count))


def sample_anatomical(posterior: Posterior, schedule: Schedule) -> Chains:
    """Sample the anatomical posterior, whose program takes the unbounded parameters as they are."""
    program = compiled_program("anatomical")
    return _run(program, anatomical_data(posterior), posterior, lambda q: {"q": q}, schedule)
