"""A study's own values and modules: the key `user`, scenarios that collapse, and edits that must count."""

import datetime
import sys
import warnings

import numpy as np
import pytest

import hpc_kle as hk
from hpc_kle.batch.job.loading import load_job
from tests.batch.support import cli, job, write_job

RUN = "def run(chosen):\n    return chosen.RATE\n"
# Each gives the function f, which reads RATE of the module settings in a way that its own code does not show.
HIDDEN = {
    "argument": f"import settings\n{RUN}def f(*_): return run(settings) + 0 * settings.OTHER",
    "inner import": f"{RUN}def f(*_):\n    import settings as s\n    return run(s)",
    "package": f"import parts.settings\n{RUN}def f(*_): return run(parts.settings)",
    "default": f"import settings\n{RUN}def f(a, b=None, s=settings): return run(s)",
    "partial": "import functools, settings\nf = functools.partial(lambda *_, s: s.RATE, s=settings)",
    "list": f"import settings\nALL = [settings]\n{RUN}def f(*_): return run(ALL[0]) + 0 * settings.OTHER",
    "getattr": "import settings\ndef f(*_): return getattr(settings, 'RATE')",
    "import_module": "import importlib\ndef f(*_): return importlib.import_module('settings').RATE",
    "alias": "from importlib import import_module as load\nN = 'settings'\ndef f(*_): return load(N).RATE",
    "computed": "import importlib\ndef f(*_, n='s'): return importlib.import_module('parts.setting'+n).RATE",
    "standard name": "import wave\ndef f(*_): return wave.rate()",
}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_settings(folder, rate, unused=0):
    (folder / "parts").mkdir(exist_ok=True)
    for name in ("settings.py", "parts/settings.py", "wave.py"):
        (folder / name).write_text(f"RATE, OTHER, UNUSED = {rate}, 0, {unused}\ndef rate(): return RATE")


@pytest.mark.parametrize("role", ["analysis", "kernel"])
@pytest.mark.parametrize("way", HIDDEN)
def test_an_edit_of_a_module_makes_a_new_case_however_it_is_reached(tmp_path, monkeypatch, way, role):
    monkeypatch.delitem(sys.modules, "wave", raising=False)
    (tmp_path / "flow.py").write_text(HIDDEN[way])
    path = write_job(tmp_path, **{role: "flow:f"}, length=None if role == "kernel" else 0.3)
    ids = []
    for rate in (1, 2, 1):
        write_settings(tmp_path, rate)
        ids += load_job(path).cases
    assert ids[0] == ids[2] != ids[1]


def test_a_frozen_job_has_all_those_modules(tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "wave", raising=False)
    (home := tmp_path / "home").mkdir()
    for ways in (["import_module", "standard name"], ["computed"]):
        write_settings(home, 5)
        for number, way in enumerate(ways):
            (home / f"flow{number}.py").write_text(HIDDEN[way])
        original = load_job(write_job(home, {"analysis": [f"flow{n}:f" for n in range(len(ways))]}))
        copy = original.freeze(tmp_path / ways[0])
        write_settings(home, 6)
        store = hk.open_store(hk.run(copy, f"{ways[0]}-store").store)
        assert {case.id: case.results for case in store} == {id_: {"result": 5} for id_ in original.cases}


def test_attributes_that_the_code_cannot_reach_do_not_count(tmp_path):
    text = "import importlib, settings\ndef f(kle, params):\n    from parts import settings as s\n"
    (tmp_path / "flow.py").write_text(
        f"{text}    return settings.RATE, s.RATE, importlib.import_module('json')"
    )
    ids = set()
    for unused in (0, 1):
        write_settings(tmp_path, 1, unused)
        ids |= load_job(job(analysis="flow:f")).cases.keys()
    assert len(ids) == 1


def test_user_values_are_swept_stored_and_passed_on(tmp_path):
    (tmp_path / "flow.py").write_text("def f(kle, params): return repr(sorted(params['user'].items()))")
    (tmp_path / "job.toml").write_text("""
[case]
shape = [4]
kernel = "exponential"
length = 0.3
modes = 2
analysis = "flow:f"
user = { Q = 1, wells = [[1, 2]], model = { name = "a" } }
[sweep]
user.Q = [10, 20.5]
scenario = [{ user = { wet = true } }, { user.wet = false }]
""")
    assert cli("run", "job.toml", "--out", "s").exit_code == 0
    store = hk.open_store("s")
    pairs = [(row["user.Q"], row["user.wet"]) for row in store.table()]
    assert pairs == [(10, True), (10, False), (20.5, True), (20.5, False)]
    (case,) = store.select(user={"Q": 20.5, "wet": True})
    expected = {"Q": 20.5, "wells": [[1, 2]], "model": {"name": "a"}, "wet": True}
    assert case.results == {"result": repr(sorted(expected.items()))}
    assert "user.Q" in cli("status", "s").stdout


def test_user_values_enter_the_id_and_a_timeout_does_not(tmp_path):
    def ids(sweep=None, **keys):
        return list(load_job(job(sweep, **keys)).cases)

    assert ids() == ids(user={}) == ids(timeout=5) != ids(user={"a": 1})
    swept = ids({"user": [{"a": 1}, {"a": 2}]}, user={"b": "x"})
    assert swept == ids({"user.a": np.array([1, 2])}, user={"b": "x"}) and len(swept) == 2
    assert swept[1:] == ids(user={"b": "x", "a": 2}) != ids(user={"b": "x", "A": 2})
    frozen = load_job(write_job(tmp_path, {"c": [{"timeout": 1}]}), timeout=7).freeze(tmp_path / "frozen")
    assert [case.timeout for case in load_job(frozen).cases.values()] == [7]


@pytest.mark.parametrize(
    "user", [3, [1], {1: 2}, {"a": np.nan}, {"a": [datetime.date(2020, 1, 1)]}, {"a": len}, {"a": {1: 2}}]
)
def test_what_is_not_plain_data_is_refused(user):
    with pytest.raises(hk.InputError, match="user"):
        load_job(job(user=user))


def test_scenarios_that_become_one_case_are_warned_of_even_when_quiet(tmp_path):
    for name in ("dry", "wet"):
        np.save(f"{name}.npy", np.ones((6, 5)))
    (tmp_path / "flow.py").write_text("def f(kle, params): return params['mask']")
    masks = {"mask": ["dry.npy", "wet.npy"]}
    with warnings.catch_warnings(action="error"):
        assert len(load_job(job(masks)).cases) == 1
        assert len(load_job(job({"kernel": ["rbf", "gaussian"]}, analysis="flow:f")).cases) == 1
        apart = [{"mask": name, "user": {"name": name}} for name in masks["mask"]]
        assert len(load_job(job({"c": apart}, analysis="flow:f")).cases) == 2
    said = cli("run", write_job(tmp_path, masks, analysis="flow:f"), "--out", "s", "--quiet").stderr
    assert "mask=dry.npy and with mask=wet.npy are one case" in said and "the key user" in said
    with pytest.warns(hk.KLEWarning, match="An earlier job.*mask=dry.npy and with mask=wet.npy"):
        hk.run(job(mask="wet.npy", analysis="flow:f"), "s", quiet=True)


def test_a_package_without_an_init_file_does_not_hide_a_later_jobs_namesake(tmp_path):
    for factor, files in ((2, ["late.py"]), (3, ["late.py", "__init__.py"])):
        (folder := tmp_path / f"study{factor}").joinpath("pieces").mkdir(parents=True)
        for name in files:
            (folder / "pieces" / name).write_text(f"FACTOR = {factor}")
        (folder / "flow.py").write_text(
            "def f(kle, params):\n    from pieces import late\n    return late.FACTOR"
        )
        report = hk.run(write_job(folder, analysis="flow:f"), folder / "store", quiet=True)
        assert hk.open_store(report.store)[0].results == {"result": factor}
