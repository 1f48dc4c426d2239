"""The papers' experiments, repeated."""

import functools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.image import imread
from scipy.ndimage import binary_erosion

from gpu_registration import ars_spectrum, register
from gpu_registration.evaluation import drift, pose_errors
from gpu_registration.geometry import Array, exp, transform
from gpu_registration.registration.rotation_search import best_rotations

from . import data
from .accuracy import tracked
from .report import Row
from .scaling import fastest


def shapes(_: Path) -> Iterator[Row]:
    """Two spoilt copies of each outline; the spectrum's top peak alone, up to a half turn."""
    outlines = [_outline(path) for path in sorted(data.DATA.glob("shapes/*.png"))]
    trials = [("nothing", 0.0), *(("noise", px) for px in (5, 20, 50))]
    trials += [("occlusion", share) for share in (0.2, 0.5)] + [
        ("random points", n) for n in (1, 3)
    ]
    for kind, amount in trials:
        random, errors = np.random.default_rng(0), []
        for outline in outlines:
            angle = random.uniform(0, np.pi)
            copies = (
                _spoilt(outline * np.exp(1j * turn), kind, amount, random) for turn in (0, angle)
            )
            first, second = (ars_spectrum(points, sigma=1.0) for points in copies)
            errors.append(
                abs((best_rotations(first, second)[0] - angle + np.pi / 2) % np.pi - np.pi / 2)
            )
        degrees = np.degrees(errors)
        yield {
            "spoilt by": f"{kind} {amount:g}" if amount else kind,
            "within 5°": f"{np.mean(degrees < 5):.0%}",
            "mean error of those": f"{degrees[degrees < 5].mean():.2f}°",
        }


def _outline(path: Path) -> Array:
    image = imread(path)
    inside = (image if image.ndim == 2 else image[..., 0]) > 0.5
    rows, columns = np.nonzero(inside & ~binary_erosion(inside))
    return np.asarray(columns + 1j * rows)


def _spoilt(outline: Array, kind: str, amount: float, random: np.random.Generator) -> Array:
    points = np.column_stack([outline.real, outline.imag])
    low, high = points.min(axis=0), points.max(axis=0)
    if kind == "noise":
        return np.asarray(points + random.normal(0, amount, points.shape))
    if kind == "occlusion":
        kept = np.abs(outline - random.choice(outline)) > amount * np.sqrt(np.prod(high - low))
        return np.asarray(points[kept])
    return np.vstack([points, random.uniform(low, high, (int(amount * len(points)), 2))])


def scan_to_scan(_: Path) -> Iterator[Row]:
    """Against our own loop-closed trajectory, which the relations show to be far better."""
    for name in ("intel", "fr079"):
        scans = data.scans(name)[:3000]
        runs = tracked(scans, method="ars", loop_closure=False), tracked(scans)
        ours, reference = (run.mapper.trajectory().poses for run in runs)
        figures = drift(ours, reference, 10.0)
        yield {
            "first 3,000 scans of": name,
            "drift": "{percent:.1f} %, {deg_per_m:.2f}°/m".format(**figures),
        }


def thesis(_: Path) -> Iterator[Row]:
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-2, 2, 128)] * 2))
    cases = {
        "saddle": (np.column_stack([x, y, x * x - y * y]), (0.8, -0.3, 0.2, 0.1, -0.1, 0.1)),
        "bunny": (data.cloud("pairs/bunny/bun000.ply")[::5], (0.01, -0.02, 0.01, 0.1, -0.1, 0.1)),
        "OS1-16": (
            data.cloud("ouster/os1-16/points_mm.csv") / 1000,
            (0.2, -0.2, 0.1, 0.03, -0.03, 0.15),
        ),
    }
    for name, (points, twist) in cases.items():
        for method in ("icp", "icp-plane"):
            job = functools.partial(register, points, transform(exp(twist), points), method)
            result = job()
            metres, degrees = pose_errors(exp(twist), result.transform)
            yield {
                "case": f"{name}, {len(points):,} points",
                "method": method,
                "iterations": result.iterations,
                "ms": f"{1e3 * fastest(job):.0f}",
                "error": f"{metres:.0e} m, {degrees:.0e}°",
            }


def region_features(_: Path) -> Iterator[Row]:
    for name in ("00-64beam", "00-16beam"):
        pairs = list(data.turned_pairs(name, 20))
        results = [register(source, target, "region-features") for source, target, _truth in pairs]
        metres, degrees = pose_errors(
            np.array([p[2] for p in pairs]), np.array([r.transform for r in results])
        )
        right = (metres < 0.5) & (degrees < 2) & [result.converged for result in results]
        yield {
            "sequence": name,
            "right and converged": f"{right.sum()} of {len(pairs)}",
            "mean residual": f"{np.mean([result.rmse for result in results]):.3f} m",
        }
