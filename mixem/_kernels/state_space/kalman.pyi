from mixem._support.types import Floats

def kalman(
    series: object,
    theta: Floats,
    m: int,
    goal: str,
    *,
    by_series: bool = ...,
    log_density: Floats | None = None,
    means: Floats | None = None,
    covariances: Floats | None = None,
    disturbances: Floats | None = None,
    ending: Floats | None = None,
) -> Floats: ...
