"""R's mgcv, by its fastest route, with P-splines as ours are."""

from benchmarks.peers.r import run_in_r


def belgium(table):
    terms = "s(postcode, bs = 're') + s(ageph, bs = 'ps') + s(power, bs = 'ps')"
    data = "transform(d, postcode = factor(postcode))"
    formula = f"nclaims ~ coverage + fuel + bm + {terms} + offset(log(expo))"
    fit = f"bam({formula}, poisson, {data}, discrete = TRUE, nthreads = 2)"
    return run_in_r("mgcv", table, fit, {"bm": "coef(m)[['bm']]"})
