"""The promises that the tree makes about itself."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import gpu_registration
from gpu_registration.files.config import read_config
from gpu_registration.settings import Settings

ROOT = Path(__file__).parents[1]
LAYERS = (
    "compute cloud registration sensors tracking mapping pipeline survey files simulation ros cli"
)


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            above = node.level == len(path.relative_to(ROOT).parts) - 1
            if above or not node.level:
                yield (node.module or "").split(".")[0]
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS.split())
def test_imports_point_only_up_and_only_one_package_imports_ros(layer):
    used = {
        name for path in (ROOT / "gpu_registration" / layer).rglob("*.py") for name in imports(path)
    }
    assert used and not used & set(LAYERS.split()[LAYERS.split().index(layer) + 1 :])
    assert any(re.fullmatch(r"rclpy|\w+_msgs", name) for name in used) == (layer == "ros")


def test_nothing_else_is_exported():
    released = ["Odometry", "RegistrationError", "ars_spectrum", "read_scans", "register"]
    assert gpu_registration.__all__ == released


def test_the_settings_page_is_current():
    page = subprocess.check_output([sys.executable, ROOT / "scripts/settings_page.py"], text=True)
    assert page == (ROOT / "docs/settings.md").read_text()


def test_the_parameter_file_holds_the_defaults():
    values = read_config(ROOT / "config/params.yaml")
    assert values and Settings.parse(values) == Settings()


def test_rviz_asks_for_a_latched_map_and_for_nothing_else_latched():
    layout = yaml.safe_load((ROOT / "config/gpu_registration.rviz").read_text())
    topics = [
        each["Topic"] for each in layout["Visualization Manager"]["Displays"] if "Topic" in each
    ]
    own = [f"gpu_registration/{name}" for name in ("odom", "path", "aligned_points", "cloud_map")]
    expected = {"map": "Transient Local", **dict.fromkeys(own, "Volatile")}
    assert {topic["Value"]: topic["Durability Policy"] for topic in topics} == expected


def test_links_in_the_manual_lead_somewhere():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    links = [
        (p, link) for p in pages for link in re.findall(r"\]\((?!http|#)([^)#]+)", p.read_text())
    ]
    assert links and not [link for page, link in links if not (page.parent / link).exists()]
