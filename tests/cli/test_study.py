import pytest

from jaxout._cli.specs import estimator_from, process_from

STUDY = "study --process ar1:0.9 --estimators obm --n 2000 --batch-size 100 --confidence 0.9"


@pytest.mark.slow
def test_a_study_meets_the_exact_moments_and_resumes(jaxout):
    (entry,) = jaxout(f"{STUDY} --replications 2e3 --seed 3 --dof 25 --json").json
    assert entry["expectation"] == pytest.approx(17.101573, abs=4 * (24.311142 / 2000) ** 0.5)
    assert entry["expectation_std_error"] == pytest.approx((24.311142 / 2000) ** 0.5, rel=0.1)
    assert (entry["variance_parameter"], entry["dof"]) == pytest.approx((19, 25))
    assert (entry["replications"], entry["confidence"]) == (2000, 0.9)

    resumable = f"{STUDY} --dof 25 --checkpoint saved --replications"
    assert "coverage of the mean" in jaxout(f"{resumable} 1500 --seed 3").out
    (resumed,) = jaxout(f"{resumable} 2000 --seed 3 --json").json
    assert resumed["expectation"] == pytest.approx(entry["expectation"])
    assert jaxout(f"{resumable} 2000 --seed 4").status == 2


@pytest.mark.parametrize(
    ("text", "mean", "variance_parameter"),
    [
        ("AR1(0.9)", 0, 19),
        ("ma1:-0.5,mean=3", 3, 0.25),
        ("M/M/1:0.8,start=0", 4, 1976),
        ("arma:[0.5],[0.5]", 0, 9),
        ("independent:exponential,std=2", 0, 4),
        ("markov-chain:[[0.5,0.5],[0.5,0.5]]", 0.5, 0.25),
    ],
)
def test_processes_by_name(text, mean, variance_parameter):
    process = process_from(text)
    assert (process.mean, process.variance_parameter) == pytest.approx((mean, variance_parameter))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("obm", "OverlappingBatchMeans(batch_size=50)"),
        ("bm:auto", "BatchMeans(batch_size=None)"),
        ("overlapping-area:f2,10", "OverlappingArea(batch_size=10, weight='f2')"),
        ("cvm:weight=g4", "CramerVonMises(batch_size=50, weight='g4')"),
        ("lag-window:flat-top", "LagWindow(bandwidth=50, window='flat_top')"),
        ("initial-sequence:convex", "InitialSequence(shape='convex')"),
        ("lugsail:area:f2", "Lugsail(Area(batch_size=50, weight='f2'), ratio=3, weight=0.5)"),
    ],
)
def test_estimators_by_name(text, expected):
    assert repr(estimator_from(text, 50)) == expected


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--process brownian", "Choose from ar1, arma"),
        ("--process ar1", "it takes phi, mean"),
        ("--process mm1:1.2", "start=0"),
        ("--process ar1:open('x','w')", "Cannot read"),
        ("--estimators area:f9", "f9"),
        ("--dof 1 2 3", "one for each of the 2"),
        ("--n 100 --batch-size 500", "does not fit"),
        ("--replications 0", "whole number from 1"),
    ],
)
def test_bad_input(jaxout, arguments, message):
    outcome = jaxout(f"study {arguments}")
    assert outcome.status == 2
    assert message in outcome.err
