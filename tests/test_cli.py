"""`jaxcut verify`: it passes for legitimate options, fails for a fault, and refuses in one line."""

import subprocess
import sys

import equinox as eqx
import numpy as np
import pytest
from matplotlib import image
from scipy import stats

import jaxcut as jc
from jaxcut import cli, verification


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def problem():
    grid, measure = jc.Grid(jc.PowerKernel(0.3)), jc.Stable.from_scale(1.5)
    return grid, measure, verification.compare(grid, measure, 1000.0, seed=0)


def failures(checks):
    return [check.name for check in checks if not check.passed]


def test_the_default_run_passes_and_writes_its_figure(capsys):
    assert cli.main(["verify"]) == 0
    out, err = capsys.readouterr()
    assert not err
    assert out.count("Budget") == 2 and "where the cap binds" in out and "FAILED" not in out
    assert image.imread("jaxcut-output/verify.png").std() > 0.1


@pytest.mark.parametrize(
    "options",
    [
        "--sigma 0.6 -T 0.01 --seed 4294967295",
        "--alpha 0.5 --sigma 1.9 --horizon 50",
        "--alpha 1 --sigma 0.5 --budget 1",
        "--sigma 0 --paths 1",
        f"--budget {2 * float(jc.Stable.from_scale(1.5).M)!r}",
    ],
)
def test_legitimate_options_pass(options, tmp_path):
    assert cli.main(["verify", "--paths", "2e4", "--output", "a/b", *options.split()]) == 0
    assert (tmp_path / "a/b/verify.png").exists()


def test_a_failed_check_sets_the_exit_status(monkeypatch, capsys):
    monkeypatch.setattr(verification, "simulate", lambda *given: 1.05 * jc.simulate(*given))
    assert cli.main(["verify", "--budget", "100"]) == 1
    assert "2 of 16 checks FAILED" in capsys.readouterr().out


def test_a_search_that_ignores_the_error_fails(monkeypatch):
    def circular(grid, measure, *, budget, **_):
        return jc.closed_form_cutoff(grid, measure, budget=budget)

    monkeypatch.setattr(verification, "optimize_cutoff", circular)
    assert "t^0.4" in failures(verification.check_other_error(0))[0]


@pytest.mark.parametrize("power", [3.0, np.nan])
def test_plain_adam_notices_a_wrong_variance(monkeypatch, power):
    class Changed(jc.Stable):
        def small_jump_variance(self, rho):
            return self.small_jump_moment(rho, 3.0) * power

    monkeypatch.setattr(verification, "Stable", Changed)
    assert sum("log r" in name for name in failures(verification.check_plain_adam(0))) == 2


def test_one_wrong_node_next_to_the_singularity_fails(problem):
    grid, measure, case = problem
    values = np.array(case.fit.cutoff.log_values)
    values[0] += 1e-7
    wrong = case._replace(fit=eqx.tree_at(lambda fit: fit.cutoff.log_values, case.fit, values))
    assert failures(verification.check_search(grid, measure, wrong)) == [
        "search: worst error in log r"
    ]


def test_a_fault_that_both_solvers_share_fails(problem):
    grid, _, case = problem
    other = jc.Stable.from_scale(1.5, scale=1 + 1e-7)
    assert failures(verification.check_search(grid, other, case)) == [
        "closed form: error against explicit integrals"
    ]


@pytest.mark.parametrize(
    ("fault", "caught"),
    [
        (lambda x: x, False),
        (lambda x: x * 1.025, True),
        (lambda x: x + 0.06, True),
        (lambda x: np.clip(x, -100, 100), True),
        (lambda x: np.append(x, np.nan), True),
    ],
    ids=["none", "scale", "shift", "clipped tail", "one NaN"],
)
def test_the_sample_checks_are_sharp(problem, fault, caught):
    grid, measure, case = problem
    scale = 0.55 ** (-1 / 1.5)
    exact = stats.levy_stable.rvs(1.5, 0, scale=scale, size=200_000, random_state=0)
    law = jc.Law(grid, measure, case.exact.cutoff, small_jumps="gaussian")
    sample = verification.Sample(np.sort(fault(exact)), law)
    assert bool(failures(verification.check_sample(grid, measure, case, sample))) == caught


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("", "required"),
        ("check", "invalid choice"),
        ("verify --colour", "--colour"),
        ("verify --alpha two", "--alpha"),
        ("verify --alpha 2", "alpha"),
        ("verify --alpha 0.001", "alpha"),
        ("verify --horizon 1e300", "horizon"),
        ("verify --alpha nan", "alpha"),
        ("verify --sigma -0.1", "sigma"),
        ("verify --sigma 0.7", "0.666667"),
        ("verify --horizon 0", "horizon"),
        ("verify --budget 0.1", "0.3989"),
        ("verify --budget 1e12", "budget"),
        ("verify --paths 0", "paths"),
        ("verify --paths 2.5", "paths"),
        ("verify --paths inf", "paths"),
        ("verify --seed -1", "seed"),
    ],
)
def test_a_bad_request_gets_one_line(arguments, named, capsys, tmp_path):
    assert cli.main(arguments.split()) == 2
    out, err = capsys.readouterr()
    assert not out and err.count("\n") == 1 and named in err
    assert not list(tmp_path.iterdir())


def test_an_output_folder_that_is_a_file_gets_one_line(capsys, tmp_path):
    (tmp_path / "taken").touch()
    assert cli.main(["verify", "--output", "taken"]) == 2
    out, err = capsys.readouterr()
    assert not out and err.count("\n") == 1 and "taken" in err


def test_the_module_exits_with_the_status():
    command = [sys.executable, "-m", "jaxcut", "verify", "--alpha", "3"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 2
    assert result.stderr.startswith("jaxcut: error: alpha") and result.stderr.count("\n") == 1
