import numpy as np
import pytest
from helpers import assert_near, moved, pose
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ive

from gpu_registration import RegistrationError, ars_spectrum
from gpu_registration.registration import plan_search
from gpu_registration.registration.rotation_search import best_rotations
from gpu_registration.registration.spectrum import linear_spectrum, pairwise_spectrum
from gpu_registration.registration.translation_search import Discs, TranslationSearch

pytestmark = pytest.mark.kernels
seeds = st.integers(0, 10**6)


def closed_form(points, sigma, order):
    dx, dy = (points[:, None] - points).reshape(-1, 2).T
    k = np.arange(order + 1)[:, None]
    terms = (
        ive(k, (dx * dx + dy * dy) / (8 * sigma**2))
        * (-1) ** k
        * np.exp(2j * k * np.arctan2(dy, dx))
    )
    return (2 - (k[:, 0] == 0)) * terms.mean(axis=1) / np.sqrt(4 * np.pi * sigma**2)


@pytest.mark.parametrize("order", [0, 32, 40])
@pytest.mark.parametrize("form, tolerance", [(pairwise_spectrum, 2e-5), (linear_spectrum, 2e-3)])
def test_both_spectra_equal_the_closed_form(cpu, laser_run, form, tolerance, order):
    points = laser_run[0][0].points[::2].astype(float)
    expected = closed_form(points, 0.05, order)
    assert (
        np.abs(form(cpu, points, 0.05, order) - expected).max() < tolerance * np.abs(expected).max()
    )


def test_the_spectrum_ignores_translation_and_shifts_with_rotation(laser_run):
    points = laser_run[0][0].points.astype(float)
    expected = ars_spectrum(points) * np.exp(2j * np.arange(33) * np.radians(25))
    found = ars_spectrum(moved(pose((4e5, 5e6, 0), (0, 0, 25)), points))
    assert np.abs(found - expected).max() < 2e-3 * np.abs(expected[1:]).max()


@pytest.mark.parametrize(
    "arguments", [([[0, 0]], 0), ([[0, 0]], 1, -1), ([[np.nan, 0]],), ([1, 2],)]
)
def test_the_spectrum_refuses_bad_arguments(arguments):
    with pytest.raises(RegistrationError):
        ars_spectrum(*arguments)


@given(seeds, st.integers(1, 32))
def test_the_rotation_search_equals_an_exhaustive_one(seed, order):
    random = np.random.default_rng(seed)
    source, target = random.normal(size=(2, order + 1)) + 1j * random.normal(size=(2, order + 1))

    def correlation(angles):
        return (
            np.exp(-2j * np.outer(angles, np.arange(1, order + 1))) @ (target * source.conj())[1:]
        ).real

    found = correlation(best_rotations(source, target, 1, 1e-4))
    assert found[0] >= correlation(np.linspace(0, np.pi, 20000)).max() - 1e-3


@given(seeds, st.integers(1, 60))
def test_the_translation_search_equals_an_exhaustive_one(cpu, seed, count):
    random = np.random.default_rng(seed)
    source, target = random.uniform(-2, 2, (count, 2)), random.uniform(-3, 3, (40, 2))
    search, rotations = TranslationSearch(cpu, target, 0.2), random.uniform(-3, 3, 2).tolist()
    centres = np.stack(np.meshgrid(*[np.arange(search.side) + 0.5] * 2, indexing="ij"), -1) * 0.2
    near = np.linalg.norm(centres[:, :, None] + search.corner - target, axis=3).min(axis=2) <= 0.2
    near, most = np.pad(near, 100), 0
    for rotation in rotations:
        turned = moved(pose(degrees=(0, 0, np.degrees(rotation))), source)
        cells = np.floor((turned - search.corner) / 0.2).astype(int) + 50
        most = max(most, sum(near[x : x + 100, y : y + 100].astype(int) for x, y in cells).max())
    assert search.best(source, rotations)[0].matches == most


@pytest.mark.parametrize("degrees", [-130, -20, 65, 160])
def test_a_search_of_few_rotations_finds_a_corridor_that_runs_across_the_rest(
    cpu, monkeypatch, degrees
):
    monkeypatch.setattr(plan_search, "_MAX_POSES", 1)

    def wall(start, end):
        return np.linspace((*start, 0), (*end, 0), int(10 * np.hypot(*np.subtract(end, start))))

    aisles = [wall((0, y), (40, y)) for y in range(0, 20, 5)]
    corridor = np.vstack([wall((44, 0), (44, 16)), wall((47, 4), (47, 16)), wall((44, 0), (48, 0))])
    everywhere = Discs(np.array([[24.0, 8.0]]), 30)
    search = plan_search.PlanSearch(cpu, np.vstack([*aisles, corridor]), 0.2, everywhere)
    truth = pose((45.5, 7, 0), (0, 0, degrees))
    best, *_ = search.placements(moved(np.linalg.inv(truth), corridor), prior=None, count=1)
    assert_near(best, truth, 0.3, 3)
