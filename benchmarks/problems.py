"""Simulated problems by name: an effect or ``task s=N``, followed by any of n=, p=, rho= and mean=."""

from enns_pipeline import simulate
from enns_pipeline.simulate import Simulation

N_SAMPLES, N_FEATURES = 1000, 10_000


def make_problem(name: str, seed: int, n: int = N_SAMPLES, p: int = N_FEATURES) -> Simulation:
    kind, *pairs = name.split()
    options = {key: float(value) for key, value in (pair.split("=") for pair in pairs)}
    n, p = int(options.get("n", n)), int(options.get("p", p))
    if kind == "near-copies":
        return simulate.make_near_duplicate_problem(seed, n=n, p=p)
    if kind in simulate.EFFECTS:
        return simulate.make_effect_problem(kind, seed, n=n, p=p)
    return simulate.make_teacher_problem(
        seed,
        int(options["s"]),
        classify=kind == "classification",
        n=n,
        p=p,
        rho=options.get("rho", 0.0),
        weight_mean=options.get("mean", 0.0),
    )
