"""Builds the CPU kernels. Without a compiler the install succeeds, and steps run eagerly."""

from glob import glob

from setuptools import Extension, setup

SOURCE = "rsto_torch/kernels/cpu/src"

setup(
    ext_modules=[
        Extension(
            "rsto_torch.kernels.cpu._kernels",
            sources=sorted(glob(f"{SOURCE}/*.cpp")),
            depends=sorted(glob(f"{SOURCE}/*.h")),
            language="c++",
            extra_compile_args=[
                *("-std=c++17", "-O2", "-g0", "-fvisibility=hidden", "-fno-wrapv"),
                *("-ffp-contract=fast", "-fno-math-errno", "-Wno-psabi"),
            ],
            optional=True,
        )
    ]
)
