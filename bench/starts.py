def compare(name: str, x: np.ndarray, covariance: str, k: int) -> list:
    family = mixem.Normal(covariance)
    seeds = range(SEEDS if len(x) <= 1000 else SEEDS // 2)
    began = time.perf_counter()
    fits = [mixem.fit(x, family, k, seed=seed) for seed in seeds]
    each = 1e3 * (time.perf_counter() - began) / len(fits)
    searched = [
        mixem.fit(x, family, k, init=init, n_init=10, seed=1000 + seed)
        for init in STRATEGIES
        for seed in range(len(seeds) // 10)
    ]
    best = max(fit.log_likelihood for fit in fits + searched if is_sound(fit, x))
    short = best - np.array([fit.log_likelihood for fit in fits])
    share, worst = 100 * np.mean(short < 0.01), round(max(short.max(), 0.0), 2)
    return [name, *x.shape, covariance, k, f"{best:.3f}", each, worst, share]


if __name__ == "__main__":
    begin()
    rows = [compare(*case) for case in cases()]
    show(["data", "n", "d", "covariance", "k", "best", "ms", "worst shortfall", "% of seeds"], rows)
    print(f"On average, {np.mean([row[-1] for row in rows]):.1f}% of seeds")
