"""What setup.cfg cannot describe: the list of packages, the compiled search, and the examples that are copied in."""

from setuptools import Extension, find_packages, setup
from setuptools.command.build_py import build_py

SEARCH = "ryu_app/admission/native"


class BuildWithExamples(build_py):
    def run(self) -> None:
        super().run()
        for folder in () if self.editable_mode else ("topologies", "request_specs"):
            self.copy_tree(folder, f"{self.build_lib}/ryu_app/example_files/{folder}")


setup(
    packages=[*find_packages(include=["ryu_app*"], exclude=["ryu_app.alias"]), "pathfold"],
    ext_modules=[
        Extension(
            "ryu_app.admission._search",
            sources=[f"{SEARCH}/{name}.c" for name in ("module", "lightest", "labels", "prefilter")],
            depends=[f"{SEARCH}/search.h"],
            # No fused multiply-add, so that every machine makes the same decisions.
            extra_compile_args=["-O2", "-ffp-contract=off", "-fvisibility=hidden"],
            py_limited_api=True,
        )
    ],
    cmdclass={"build_py": BuildWithExamples},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
