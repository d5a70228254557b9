"""Every example runs at a small size and draws its picture."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from tests.storage.servers import s3, s3_server  # noqa: F401

EXAMPLES = Path(__file__).parent.parent / "examples"
SIZES = {
    "angles": 30,
    "exceedance": 24,
    "fold": 8,
    "ingredients": 16,
    "intermittent_rain": 24,
    "multifractal": 32,
    "paper_study": 6,
    "processes": 50,
    "rain": 20,
    "reservoir": 24,
    "rock": 40,
    "storm_losses": 60,
    "zoom": 16,
    "cluster_to_s3": 256,
}


def test_no_example_is_left_out():
    assert {path.stem for path in EXAMPLES.glob("*.py")} == set(SIZES)


@pytest.mark.parametrize("name", SIZES)
def test_example(name, tmp_path, request):
    options = {}
    if name == "cluster_to_s3":
        bucket = request.getfixturevalue("s3")
        options = {"store": bucket.url(), "storage_options": bucket.options}
    runpy.run_path(EXAMPLES / f"{name}.py")["main"](tmp_path, SIZES[name], **options)
    plt.close("all")
    pictures = list(tmp_path.glob("*.png"))
    assert pictures
    for picture in pictures:
        assert plt.imread(picture).std() > 0.05
        assert (EXAMPLES.parent / "docs" / "images" / picture.name).exists()
