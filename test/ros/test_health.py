from pats_ros.frontend.result import Result
from pats_ros.ros.health import OK, WARN, WINDOW, Health
from pats_ros.status import Status


def test_warnings_of_a_kind_are_throttled_and_counted():
    now, log = [0.0], []
    health = Health(log.append, lambda: now[0])
    for kind, message in (("a", "first"), ("a", "second"), ("b", "other"), ("a", "third")):
        health.warn(kind, message)
    now[0] = WINDOW
    health.warn("a", "fourth")
    assert log == ["first", "other", "fourth (and 2 more like it)"]


def test_rates_and_faults_age_and_the_last_error_stays():
    now = [0.0]
    health = Health(id, lambda: now[0])
    now[0] = 100.0
    health.answered(Result.failure(Status.LOW_SPREAD, "a gate's verdict"), 0.25)
    assert health.state()[0] == OK
    health.answered(Result.failure(Status.BAD_INPUT, "broken"), 0.001)
    figures = health.figures()
    assert (figures["output rate (Hz)"], figures["latency median (ms)"]) == (2 / WINDOW, 250)
    assert health.state() == (WARN, "broken")
    now[0] += WINDOW + 1
    figures = health.figures()
    assert (health.state()[0], figures["output rate (Hz)"], figures["last error"]) == (OK, 0, "broken")
