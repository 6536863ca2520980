"""Builds the compiled search, which setup.cfg cannot describe. Everything else is in setup.cfg."""

from setuptools import Extension, setup

SEARCH = "ryu_app/admission"

setup(
    ext_modules=[
        Extension(
            "ryu_app.admission._search",
            sources=[f"{SEARCH}/_search.c", f"{SEARCH}/_lightest.c", f"{SEARCH}/_sieve.c"],
            depends=[f"{SEARCH}/_search.h"],
            # No fused multiply-add, so that every machine makes the same decisions.
            extra_compile_args=["-O2", "-ffp-contract=off", "-fvisibility=hidden"],
            py_limited_api=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
