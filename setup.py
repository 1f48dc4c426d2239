"""Builds the package and its CPU kernels, under pip or colcon."""

import os
import platform
import runpy
import subprocess
from glob import glob
from pathlib import Path

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext

NAME = "gpu_registration"
COMPUTE = f"{NAME}/compute"
# `ros2 run` looks for programs here, and a shell in bin. This cannot go into setup.cfg, which older
# versions of pip obey too.
ROS = f"$base/lib/{NAME}"
IS_PIP = bool({"PIP_BUILD_TRACKER", "PIP_REQ_TRACKER"} & set(os.environ))
FLAGS = ["-std=c++17", "-O3", "-g0", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math"]
FLAGS += ["-fno-wrapv", "-ffp-contract=fast", "-fvisibility=hidden", "-pthread"]
# These passes turn a kernel's selections into branches, and its loop then stays scalar.
GCC_FLAGS = ["-fno-thread-jumps", "-fno-tree-pre", "-fno-split-paths", "-fno-tree-sink"]
LINK_FLAGS = ["-pthread"]
if platform.machine() == "x86_64":
    FLAGS += ["-mprefer-vector-width=512"]
if os.environ.get("GPU_REGISTRATION_SANITIZE"):
    SANITIZE = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
    FLAGS += [*SANITIZE, "-O1", "-DCHECK_BOUNDS"]
    LINK_FLAGS += SANITIZE


class BuildKernels(build_ext):
    def build_extension(self, extension: Extension) -> None:
        catalogue = runpy.run_path(f"{COMPUTE}/catalogue.py")
        Path(self.build_temp).mkdir(parents=True, exist_ok=True)
        Path(self.build_temp, "kernel_list.h").write_text(catalogue["cpu_kernel_list"]())
        exports = runpy.run_path(f"{COMPUTE}/exports.py")
        Path(self.build_temp, "export_list.h").write_text(exports["binding_source"]())
        extension.include_dirs += [self.build_temp, COMPUTE]
        version = subprocess.check_output([self.compiler.compiler_so[0], "--version"], text=True)
        if "clang" not in version:
            extension.extra_compile_args += GCC_FLAGS
        super().build_extension(extension)


setup(
    name=NAME,
    version="1.0.0",
    description="Lidar odometry and mapping for ROS 2, on a GPU or on tuned CPU kernels",
    license="Apache-2.0",
    python_requires=">=3.10",
    packages=find_packages(include=[NAME, f"{NAME}.*"]),
    package_data={
        NAME: ["py.typed", "ros/*.xml"],
        f"{NAME}.compute": ["*.pyi", "kernels/*.h", "filter/*.h", "native/*"],
    },
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
        (f"share/{NAME}/launch", glob("launch/*.py")),
        (f"share/{NAME}/config", glob("config/*")),
    ],
    ext_modules=[
        Extension(
            f"{NAME}.compute._cpu",
            [f"{COMPUTE}/native/module.cpp"],
            depends=glob(f"{COMPUTE}/*/*.h"),
            extra_compile_args=FLAGS,
            extra_link_args=LINK_FLAGS,
        )
    ],
    cmdclass={"build_ext": BuildKernels},
    options={} if IS_PIP else {"develop": {"script_dir": ROS}, "install": {"install_scripts": ROS}},
    zip_safe=False,
    install_requires=[
        "numpy>=1.21",
        "scipy>=1.8",
        "PyYAML",
        "Pillow",
        "matplotlib",
        "tqdm",
        "rosbags>=0.9.23",
        "mcap",
        "lz4",
        "zstandard",
        "trimesh>=4,<5",  # 5 does not import on NumPy 1.21
        "pypcd4",
    ],
    extras_require={
        "cuda12": ["cupy-cuda12x>=13", "nvidia-cuda-nvrtc-cu12", "nvidia-cuda-runtime-cu12"],
        "cuda13": ["cupy-cuda13x>=13.6", "nvidia-cuda-nvrtc==13.*", "nvidia-cuda-runtime==13.*"],
        "ouster": ["ouster-sdk>=1.0.1,<2"],
        "velodyne": ["velodyne-decoder>=3.0.1,<4"],
        "survey": ["laspy[lazrs]", "pye57"],
        "test": ["pytest", "pytest-xdist", "hypothesis"],
    },
    entry_points={
        "console_scripts": [
            f"gpu-registration = {NAME}.cli.main:main",
            f"registration_node = {NAME}.ros.node:main",
        ]
    },
)
