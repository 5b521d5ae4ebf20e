import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from scipy.sparse import eye, kron

from benchmarks import limits, runner
from benchmarks.__main__ import QUEUE


def counting(calls, name):
    def replicate(case, seed):
        calls.append((name, case, seed))
        return {name: 1 / len(case)}

    return replicate


def test_a_run_resumes_after_a_half_written_line_and_keeps_the_peers_apart(tmp_path):
    calls = []
    benchmark = runner.Benchmark(
        "toy", counting(calls, "ours"), ["a", "bb"], 2, peers=counting(calls, "peer")
    )
    runner.run([benchmark], tmp_path, workers=0)
    whole, log = benchmark.results(tmp_path), tmp_path / "toy.jsonl"
    assert whole["ours"].tolist() == whole["peer"].tolist() == [1, 0.5, 1, 0.5]

    log.write_text(log.read_text()[:-5])
    calls.clear()
    runner.run([benchmark], tmp_path, workers=0)
    assert calls == [("ours", "bb", runner.FIRST_SEED + 1)]
    pd.testing.assert_frame_equal(benchmark.results(tmp_path), whole)


def test_a_failure_is_raised_at_the_end_and_stops_no_other_benchmark(tmp_path, capsys):
    broken, sound = (runner.Benchmark(name, counting([], "x"), ["a", name], 1) for name in ("", "sound"))
    with pytest.raises(SystemExit, match="1 replications failed"):
        runner.run([broken, sound], tmp_path, workers=0)
    printed = capsys.readouterr()
    assert "ZeroDivisionError" in printed.err
    assert printed.out.count(" of 2 replications") == printed.out.count("sound: 2 of 2") == 1


def test_the_error_of_a_ratio_matches_its_spread_over_samples():
    rng = np.random.default_rng(0)
    shared = rng.exponential(size=(500, 100))
    top, bottom = shared + rng.random(shared.shape), 2 * shared + rng.random(shared.shape)
    pairs = zip(map(pd.Series, top), map(pd.Series, bottom), strict=True)
    ratios, errors = np.transpose([runner.ratio_of_means(*pair) for pair in pairs])
    assert errors.mean() == pytest.approx(ratios.std(), rel=0.1)


def test_no_two_benchmarks_share_a_file_of_results(tmp_path):
    logs = [log for benchmark in QUEUE for log in benchmark.logs(tmp_path)]
    assert len(logs) == len(set(logs))


def test_the_best_gain_under_limits_is_that_of_the_linear_programme():
    n, bounds = 2000, np.array([0.3, 0.12, 0.02, 0.05, 0.05])
    *_, gains, uses = limits.clinic(n, 0)
    one_arm_each = kron(eye(n), np.ones(3))
    exact = linprog(-gains.ravel() / n, uses.reshape(5, -1) / n, bounds, one_arm_each, np.ones(n))
    gain = limits.picked(gains, limits.best_arms(gains, uses, bounds)).mean()
    assert gain == pytest.approx(-exact.fun, rel=0.01)
