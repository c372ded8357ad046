"""Every family in scipy.stats can be named in text, and SciPy's newer random variables serve from Python."""

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats
from scipy.stats._distr_params import distcont, distdiscrete

import hpc_kle as hk
from hpc_kle.cli import main
from hpc_kle.transform_text import as_transform, transform_text

SCORES = np.array([-2.0, -0.3, 0.4, 2.0])
EXAMPLES = {name: arguments for name, arguments in distcont + distdiscrete if isinstance(name, str)}
SLOW = {"studentized_range", "levy_stable"}  # Their quantiles take seconds, so they are left out.
newer = pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="This SciPy lacks some random variables.")


def test_every_family_comes_back_from_its_text():
    kinds = stats.rv_continuous | stats.rv_discrete
    for name in sorted({name for name, each in vars(stats).items() if isinstance(each, kinds)} - SLOW):
        frozen = getattr(stats, name)(*EXAMPLES[name])
        text = transform_text(f"{name}({', '.join(str(np.asarray(a).tolist()) for a in EXAMPLES[name])})")
        assert text == transform_text(text) == transform_text(frozen)
        transform = as_transform(text)
        assert transform.discrete == isinstance(frozen.dist, stats.rv_discrete), name
        expected = frozen.ppf(stats.norm.cdf(SCORES))
        np.testing.assert_allclose(transform.to_field(SCORES), expected, rtol=1e-5, atol=1e-8, err_msg=name)


@pytest.mark.parametrize(
    ("text", "spelling"),
    [
        ("ExponNorm(k=1.5, LOC=2)", "exponnorm(K=1.5, loc=2)"),
        ("hypergeom(N=6, n=12, m=30)", "hypergeom(M=30, n=12, N=6)"),
        ("BINOM(N=5, P=3E-1)", "binom(n=5, p=0.3)"),
        ("NormalScore(Bounds=(None, Inf))", "normal-score(bounds=[None, inf])"),
    ],
)
def test_capitals_matter_only_where_they_tell_arguments_apart(text, spelling):
    assert transform_text(text) == spelling


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("beta(A=2, a=3, b=1)", "twice"),
        ("norm(True)", "numbers"),
        ("poisson_binom([])", "number"),
        ("poisson_binom([[0.1]])", "number"),
    ],
)
@pytest.mark.skipif(not hasattr(stats, "poisson_binom"), reason="This SciPy lacks poisson_binom.")
def test_bad_arguments_are_refused(text, words):
    with pytest.raises(hk.InputError, match=words):
        transform_text(text)


def test_a_setting_that_the_text_would_lose_is_refused():
    frozen = stats.levy_stable(2, 0)
    frozen.parameterization = "S0"
    with pytest.raises(hk.InputError, match="cannot name"):
        transform_text(frozen)


@pytest.mark.parametrize("text", ["exponnorm(1.5)", "hypergeom(30, 12, 6)"])
def test_a_family_with_capitals_in_a_job_and_from_a_saved_file(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frozen = {"e": stats.exponnorm(1.5), "h": stats.hypergeom(30, 12, 6)}[text[0]]
    keys = {"shape": (6, 5), "kernel": "exponential", "length": 0.3, "modes": 30, "samples": 1, "seed": 4}
    hk.run({"case": keys | {"transform": text}}, "store", quiet=True)
    (case,) = hk.open_store("store")
    kle = case.load()
    expected = frozen.ppf(stats.norm.cdf(kle.sample(1, 4)))
    np.testing.assert_allclose(case.samples(), expected, rtol=1e-7)
    kle.save("kle.h5")
    flags = ["sample", "kle.h5", "--count", "1", "--seed", "4", "--transform", text, "--out", "f.npy"]
    result = CliRunner().invoke(main, flags)
    assert result.exit_code == 0, result.output
    np.testing.assert_allclose(np.load("f.npy").reshape(expected.shape), expected, rtol=1e-7)


def test_a_shifted_discrete_family_is_discrete():
    transform = as_transform("poisson(4, loc=0.1)")
    assert transform.discrete
    assert transform.to_field(9.0) == stats.poisson(4, loc=0.1).isf(stats.norm.sf(7))


@newer
@pytest.mark.parametrize(
    ("make", "same"),
    [
        (lambda x: 2 * x + 1, stats.norm(1, 2)),
        (lambda x: stats.truncate(x, 0, 2), stats.truncnorm(0, 2)),
        (lambda x: 1 - 0.5 * stats.truncate(x, 0, 2), stats.truncnorm(-2, 0, 1, 0.5)),
        (lambda x: stats.exp(0.5 * x), stats.lognorm(0.5)),
        (abs, stats.halfnorm()),
        (lambda x: x**2, stats.chi2(1)),
        (lambda _: 0.4 * stats.make_distribution(stats.beta)(a=2.0, b=5.0), stats.beta(2, 5, scale=0.4)),
        (
            lambda x: stats.Mixture([stats.truncate(x, 0, 2), stats.truncate(x, -2, 0)]),
            stats.truncnorm(-2, 2),
        ),
    ],
)
def test_a_random_variable_gives_the_fields_of_its_frozen_twin(make, same):
    variable = make(stats.Normal())
    kle = hk.solve(hk.Grid((4, 3)), hk.Exponential(0.5), 4, data=hk.Data([[0.1, 0.1]], [0.2]))
    np.testing.assert_allclose(kle.sample(2, 1, transform=variable), kle.sample(2, 1, transform=same), 1e-8)
    with pytest.raises(hk.InputError, match="cannot name"):
        transform_text(variable)


@newer
def test_discrete_random_variables():
    poisson = stats.make_distribution(stats.poisson)(mu=3.0)
    for variable, same in [(stats.Binomial(n=5, p=0.3), stats.binom(5, 0.3)), (poisson, stats.poisson(3))]:
        transform = as_transform(variable)
        assert transform.discrete
        np.testing.assert_array_equal(transform.to_field(SCORES), same.ppf(stats.norm.cdf(SCORES)))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_extreme_scores_give_the_distributions_own_values():
    scores = np.array([27.0, 30.0, 37.0, 1e3, np.inf])
    assert as_transform(stats.beta(2, 5, scale=0.4)).to_field(scores).tolist() == [0.4] * 5
    # This one is still well short of its bound. Its tail is (1 - x)^b (1 + b x).
    values = as_transform(stats.beta(2, 60)).to_field(scores[:3])
    np.testing.assert_allclose(
        60 * np.log1p(-values) + np.log1p(60 * values), stats.norm.logsf(scores[:3]), rtol=1e-9
    )
    # SciPy's quantiles of these overflow, or lie on the wrong side of the median.
    lower = stats.invgauss(0.145)
    values = as_transform(lower).to_field([-12.0, -20.0])
    np.testing.assert_allclose(lower.logcdf(values), stats.norm.logcdf([-12, -20]), rtol=1e-9)
    upper = stats.ncf(27, 27, 0.416)
    values = as_transform(upper).to_field([6.0, 37.0])
    assert upper.sf(values[0]) == pytest.approx(stats.norm.sf(6), rel=1e-9, abs=0)
    assert values[0] < values[1] < np.inf
    assert np.isnan(as_transform(stats.beta(2, 5)).to_field([np.nan, 0.0])).tolist() == [True, False]


def test_a_score_without_any_value_is_refused():
    class Short(stats.rv_continuous):
        def _cdf(self, x):
            return np.where(x < 5, stats.norm.cdf(x), np.nan)

        def _ppf(self, q):
            return np.where(q < stats.norm.cdf(5), stats.norm.ppf(q), np.nan)

    with pytest.raises(hk.InputError, match="no value for a normal score of 6"):
        as_transform(Short(name="short")()).to_field([0.0, 6.0])
