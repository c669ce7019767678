"""Results made to order. A density is a triangle of half-width 100 around its forward."""

from datetime import date, datetime, timedelta

from despd_stream.messages import results

OPEN = datetime.fromisoformat("2025-05-02T09:30:00-04:00")
NEAR, FAR, FURTHER = date(2025, 5, 2), date(2025, 5, 30), date(2025, 6, 30)


def about(kind, seconds, expiry):
    as_of = OPEN + timedelta(seconds=seconds)
    return {"id": f"{kind}:{expiry}:{seconds}", "as_of": as_of, "root": "SPXW", "expiry": expiry}


def triangle(forward):
    return {"x": [forward - 100, forward, forward + 100], "pdf": [0, 0.01, 0]}


def density(seconds=0, expiry=NEAR, forward=5000.0, warning=None):
    return results.DensityResult(
        **about("density", seconds, expiry),
        **triangle(forward),
        forward=forward,
        discount=1,
        years=0.01,
        percentiles={"5": forward - 68.4, "50": forward, "95": forward + 68.4},
        percentile_se={"5": 1, "50": 1, "95": 1},
        mean=forward,
        sd=40.8,
        skewness=0,
        kurtosis=2.4,
        status="degraded" if warning else "ok",
        warnings=[warning] if warning else [],
        fit=results.FitSummary(
            converged=True, warm=True, iterations=2, lambda_=1, ed=7, seconds=0.001, inside=1, quotes={"used": 80}
        ),
    )


def no_fit(seconds=0, expiry=NEAR, reason="too few quotes"):
    return results.NoFitResult(**about("no_fit", seconds, expiry), reason=reason)


def anchor(seconds=0, expiry=NEAR, rule="first"):
    corridor = {"lower": 4931.6, "upper": 5068.4, "lower_percentile": 5, "upper_percentile": 95}
    return results.AnchorResult(**about("anchor", seconds, expiry), **triangle(5000), **corridor, rule=rule)


def breach(seconds=0, expiry=NEAR, rule="first"):
    facts = {"event": "breach", "side": "lower", "level": 4900, "bound": 4931.6}
    return results.AlertResult(**about("alert", seconds, expiry), **facts, rule=rule, anchor_as_of=OPEN)


def pit(z, final=True):
    return results.PitResult(
        **about("pit", 0, NEAR), rule="first", anchor_as_of=OPEN, level=1, z=z, normal=0, final=final
    )


def settled(seconds=23_400, expiry=NEAR):
    return results.ClosedResult(**about("closed", seconds, expiry), reason="settled", settlement=4950)


def vix(value):
    return results.IndexResult(id=f"vix30:{value}", as_of=OPEN, name="vix30", value=value)
