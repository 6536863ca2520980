"""``import pathfold`` gives the names of ``ryu_app``, and type checkers know the same ones."""

import runpy

import pathfold

import ryu_app
from tests.running import ROOT


def test_both_packages_and_the_stub_have_the_same_names():
    stub = runpy.run_path(str(ROOT / "ryu_app/alias/__init__.pyi"))
    assert pathfold.__all__ == ryu_app.__all__ == stub["__all__"] and pathfold.__version__ == ryu_app.__version__
    for name in ryu_app.__all__:
        assert getattr(pathfold, name) is getattr(ryu_app, name) is stub[name]
