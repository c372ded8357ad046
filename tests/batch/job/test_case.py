"""A case's id follows its result, and nothing else."""

import functools

import gstools
import numpy as np
import pytest

import hpc_kle as hk
from hpc_kle.batch.job.loading import load_job
from tests.batch.support import job, write_job

MODULE = """
import numpy as np
import neighbour
SCALE = 0.3
def norm(h):
    return np.abs(h).sum(-1)
def f(h, power=1):
    import late
    return neighbour.FACTOR * late.factor() * np.exp(-(norm(h) / SCALE) ** power)
def unrelated():
    return 5
"""


def id_of(source):
    (case_id,) = load_job(source).cases
    return case_id


@pytest.mark.parametrize(
    "keys",
    [
        {"kernel": "EXPONENTIAL", "modes": 4.0, "mask": "Box", "threads": 2},
        {"length": [0.3, 0.3], "angle": 30},
        {
            "tol": 1e-10,
            "solver": "Auto",
            "variance": 1,
            "nugget": 0,
            "dtype": "float64",
            "eigenvectors": True,
        },
        {"extent": [1, 1], "origin": [0, -0.0]},
        {"spacing": [1 / 6, np.nextafter(0.2, 1)]},
        {"samples": 0, "seed": 9, "log": 10},
        {"mask": np.ones((6, 5), bool)},
        {"grid": hk.Grid((6, 5)), "shape": None},
        {"kernel": hk.Exponential(0.3), "length": None},
    ],
)
def test_spelling_and_defaults_do_not_matter(keys):
    assert id_of(job(**keys)) == id_of(job())


def test_whatever_changes_the_result_changes_the_id():
    changes = [{}, {"length": 0.3 + 1e-15}, {"kernel": "matern"}, {"modes": 5}, {"energy": 0.5}, {"tol": 0}]
    changes += [{"solver": "dense"}, {"shape": [5, 6]}, {"extent": 2}, {"origin": 1}, {"mask": "l-shape"}]
    changes += [{"variance": 2}, {"nugget": 1}, {"dtype": "float32"}, {"eigenvectors": False}]
    changes += [{"samples": 1} | more for more in ({}, {"seed": 1}, {"mean": 1}, {"log": "e"}, {"log": 10})]
    assert len({id_of(job(**keys)) for keys in changes}) == len(changes)


def test_aliases_and_the_order_of_terms_do_not_matter():
    assert len(load_job(job({"kernel": ["gaussian", "RBF", "squared_exponential"]})).cases) == 1
    a = hk.Exponential(0.3)
    b = hk.Custom(np.cos)
    assert len(load_job(job({"kernel": [a + b, b + a, a + a, a]}, length=None)).cases) == 3


def test_a_mask_counts_by_its_content(tmp_path):
    mask = np.tri(6, 5, dtype=bool)
    np.save(tmp_path / "a.npy", mask)
    assert id_of(write_job(tmp_path, mask="a.npy")) == id_of(job(mask=mask))
    np.save(tmp_path / "a.npy", ~mask)
    assert id_of(write_job(tmp_path, mask="a.npy")) == id_of(job(mask=~mask)) != id_of(job(mask=mask))


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [
        ("    import late", '    """Words."""\n    # more words\n\n    import  late', True),
        ("return 5", "return 6", True),
        ("** power", "** power * 2", False),
        ("SCALE = 0.3", "SCALE = 0.4", False),
        ("sum(-1)", "max(-1)", False),
        ("power=1", "power=2", False),
        ("FACTOR = 1", "FACTOR = 2", False),
        ("lambda: 1", "lambda: 2", False),
    ],
)
def test_a_users_function_counts_by_its_code_and_what_it_uses(tmp_path, old, new, same):
    files = {"own.py": MODULE, "neighbour.py": "FACTOR = 1", "late.py": "factor = lambda: 1"}
    path = write_job(tmp_path, kernel="own:f", length=None)
    ids = set()
    for replacement in (old, new):
        for name, text in files.items():
            (tmp_path / name).write_text(text.replace(old, replacement))
        ids.add(id_of(path))
    assert len(ids) == (1 if same else 2)


def test_the_name_of_a_function_and_of_its_file_do_not_matter(tmp_path):
    for module, name in ("af", "bg"):
        (tmp_path / f"{module}.py").write_text(f"def {name}(h):\n    return 1 / (1 + (h * h).sum(-1))\n")
    assert len(load_job(write_job(tmp_path, {"kernel": ["a:f", "b:g"]}, length=None)).cases) == 1


def test_closures_partials_objects_and_gstools_models_count_by_their_values():
    def scaled(h, scale):
        return np.exp(-np.abs(h).sum(-1) / scale)

    class Callable:
        def __init__(self, scale):
            self.scale = np.array([scale])

        def __call__(self, h):
            return scaled(h, self.scale)

    def kernels(scale):
        pair = [lambda h: scaled(h, scale), lambda h: scaled(h, 2 * scale)]
        models = [model(dim=2, len_scale=scale) for model in (gstools.Exponential, gstools.Gaussian)]
        return [*pair, functools.partial(scaled, scale=scale), Callable(scale), *models]

    loaded = load_job(job({"kernel": kernels(0.1) + kernels(0.3) + kernels(0.1)}, length=None))
    assert (len(loaded.cases), loaded.duplicates) == (12, 6)
