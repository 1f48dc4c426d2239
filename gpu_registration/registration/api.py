"""`register` and `ars_spectrum`: a caller's arrays in, checked; results in the caller's frames."""

import functools
import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..cloud.cloud import Cloud
from ..cloud.downsampling import downsample
from ..cloud.motion import move
from ..cloud.scan import as_points, as_xyz, extent_of, sample, usable
from ..compute.device import Device
from ..compute.selection import faster_device, on_device
from ..errors import InputError, SettingError
from ..geometry import Array, Pose, adjoint, flattened, is_rigid, orthonormal, translation
from ..settings import Settings
from . import icp
from .match import Match
from .methods import align, check_method
from .optimiser import UNOBSERVED_VARIANCE, Fit
from .result import Result
from .spectrum import pairwise_spectrum, spectrum

_FEWEST_POINTS = 10
_DEFAULTS = Settings()
_MOST_POLISHED = 50_000
_MOST_TRIED = 200_000  # points, in a trial of the devices


def register(
    source: ArrayLike,
    target: ArrayLike,
    method: str = "auto",
    initial: ArrayLike | None = None,
    **settings: Any,
) -> Result:
    """Find the rigid motion that takes `source` onto `target`.

    Both are (n, 2) or both (n, 3), in metres; points that are zero or not finite are ignored.
    `initial` is a 4x4 guess for the local methods. Check `converged` before using the result.
    """
    chosen = Settings.parse({**settings, "method": method})
    clouds = as_points(source, "source"), as_points(target, "target")
    if clouds[0].shape[1] != clouds[1].shape[1]:
        raise InputError(
            f"source has {clouds[0].shape[1]} columns and target {clouds[1].shape[1]}: "
            "both must be 2D or both 3D"
        )
    guess = np.eye(4) if initial is None else as_pose(initial, "initial")
    device = device_for(*clouds, chosen, guess)
    return on_device(chosen, device, lambda device: register_on(device, *clouds, guess, chosen))


def ars_spectrum(points: ArrayLike, sigma: float = 0.05, order: int = 32) -> Array:
    """The Angular Radon Spectrum of (n, 2) points: a_k + i b_k for k = 0..order."""
    if not (isinstance(sigma, numbers.Real) and 0 < float(sigma) < math.inf):
        raise SettingError(f"sigma must be a positive number, not {sigma!r}")
    if not (isinstance(order, numbers.Integral) and 0 <= int(order) <= 1024):
        raise SettingError(f"order must be a whole number from 0 to 1024, not {order!r}")
    array = as_points(points, "points")[:, :2]
    if not np.abs(array).max(initial=0) < 1e15:
        array = array[(np.abs(array) < 1e15).all(axis=1)]
    if not len(array):
        raise InputError("points holds no finite point")
    # With few points, the linear form's binning errors do not average out.
    form = pairwise_spectrum if len(array) <= 512 else spectrum
    job = functools.partial(form, points=array, sigma=sigma, order=order)
    return on_device(_DEFAULTS, faster_device(_DEFAULTS, "a spectrum", len(array), job), job)


def device_for(source: Array, target: Array, settings: Settings, guess: Pose) -> Device:
    """The one to match such clouds on."""
    size, task = max(len(source), len(target)), f"a match by {settings.method}"
    some = source[:: size // _MOST_TRIED + 1], target[:: size // _MOST_TRIED + 1]
    return faster_device(settings, task, size, lambda on: register_on(on, *some, guess, settings))


def as_pose(matrix: ArrayLike, name: str) -> Pose:
    try:
        pose = np.array(matrix, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a 4x4 matrix of numbers") from error
    if pose.ndim != 2 or not is_rigid(pose):
        raise InputError(
            f"{name} must be a finite, rigid 4x4 transform (its shape is {pose.shape})"
        )
    return orthonormal(orthonormal(pose))


def register_on(
    device: Device, source: Array, target: Array, initial: Pose, settings: Settings
) -> Result:
    """Clouds are matched about their own centres, so that float32 serves any coordinates."""
    samples = sample(source), sample(target)
    for name, points in zip(("source", "target"), samples, strict=True):
        if not len(points):
            raise InputError(f"{name} has no usable points: all are zero or not finite")
    planar = not any(points[:, 2:].any() for points in samples)
    check_method(settings.method, planar)
    extents = [extent_of(points) for points in samples]
    centres, radii = zip(*extents, strict=True)
    spacing = settings.voxel_size or _spacing(min(len(source), len(target)), radii, planar)
    clouds = [
        _centred(device, points, extent, spacing, planar)
        for points, extent in zip((source, target), extents, strict=True)
    ]
    if (fewest := min(map(len, clouds))) < _FEWEST_POINTS:
        reason = f"too few points: {fewest} distinct, where {_FEWEST_POINTS} are needed"
        return Result(initial, False, 0.0, 0.0, UNOBSERVED_VARIANCE * np.eye(6), 0, reason)

    start = translation(-centres[1]) @ initial @ translation(centres[0])
    match = align(clouds[0], clouds[1], flattened(start) if planar else start, settings)
    pose, iterations, rmse = match.pose, match.iterations, match.equations.rmse
    if not (match.fault or settings.voxel_size or planar) and len(target) <= _MOST_POLISHED:
        whole = _centred(device, target, extents[1], spacing / 64, planar).points
        if fit := _polished(match, Cloud(device, whole, spacing, planar), settings):
            pose, iterations, rmse = fit.pose, iterations + fit.iterations, fit.equations.rmse
    to_origin = adjoint(translation(pose[:3, :3] @ centres[0]))
    return Result(
        transform=translation(centres[1]) @ pose @ translation(-centres[0]),
        converged=not match.fault,
        rmse=rmse,
        overlap=match.overlap,
        covariance=to_origin @ match.covariance @ to_origin.T,
        iterations=iterations,
        reason=match.fault,
    )


def _polished(match: Match, whole: Cloud, settings: Settings) -> Fit | None:
    """Against every target point, so that a cloud and its moved copy meet exactly."""
    left = settings.max_iterations - match.iterations
    if left < 1 or settings.method not in ("icp", "icp-plane", "gicp", "nicp"):
        return None
    options: dict[str, Any] = {
        "max_iterations": min(left, 30),
        "precision": 1e-3,
        "trim": settings.trim,
    }
    return icp.refine(match.source, whole, match.pose, settings.method, wide=0, **options)


def _spacing(fewest: int, radii: tuple[float, ...], planar: bool) -> float:
    """A share of the clouds' size, but no finer than so many points can cover a surface."""
    radius = max(math.sqrt(radii[0] * radii[1]), 1e-5)
    if planar:
        return radius * max(1 / 50, 2 / fewest)
    return radius * max(1 / 60, 1.5 / math.sqrt(fewest))


def _centred(
    device: Device, points: Array, extent: tuple[Array, float], spacing: float, planar: bool
) -> Cloud:
    """Points wildly far from the rest are left out, since their squares would overflow."""
    centre, radius = extent
    is_remote = np.abs(centre).max() > 200 * radius
    if is_remote:  # shift it in float64
        shifted = points[usable(points)] - centre[: points.shape[1]]
        centred = downsample(device, device.upload(as_xyz(shifted)), spacing)
    else:
        thinned = downsample(device, device.upload(as_xyz(points)), spacing)
        centred = move(device, thinned, translation(-centre))
    sane = downsample(device, centred, spacing / 16, min(1e4 * radius, 1e12))
    return Cloud(device, sane, spacing, planar, None if is_remote else -centre)
