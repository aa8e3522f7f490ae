"""Builds the optional kernels. All else is in pyproject.toml."""

import os
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCES = "torch_csep/ep/kernels/cpu/src"
FLAGS = ["-std=c++17", "-O3", "-g0", "-fno-math-errno", "-ffp-contract=fast", "-pthread"]
# Free-threaded builds of Python have no stable interface, so each needs a wheel of its own.
STABLE = not sysconfig.get_config_var("Py_GIL_DISABLED")


class BuildInParallel(build_ext):
    """Compiles the instruction sets side by side."""

    def build_extension(self, extension: Extension) -> None:
        each = self.compiler.compile

        def compile_all(sources: list[str], **options: object) -> list[str]:
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                return [x[0] for x in pool.map(lambda name: each([name], **options), sources)]

        self.compiler.compile = compile_all
        super().build_extension(extension)


setup(
    ext_modules=[
        Extension(
            "torch_csep.ep.kernels.cpu._native",
            sorted(glob(f"{SOURCES}/*.cpp")),
            depends=sorted(glob(f"{SOURCES}/**/*.h", recursive=True)),
            define_macros=[("Py_LIMITED_API", "0x030A0000")] if STABLE else [],
            py_limited_api=STABLE,
            extra_compile_args=[*FLAGS, "-fvisibility=hidden"],
            extra_link_args=["-pthread"],
            optional=True,
        )
    ],
    cmdclass={"build_ext": BuildInParallel},
    options={"bdist_wheel": {"py_limited_api": "cp310"}} if STABLE else {},
)
