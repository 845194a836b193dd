"""What every command gets from the program round it."""

from onboard import api
from onboard.cli.main import main
from tests.inputs.clips import write_pictures, write_video


def test_a_value_may_start_with_a_minus(tmp_path):
    picture, farm = write_pictures(tmp_path, ["a.png"]) / "a.png", tmp_path / "farm"
    assert main(["map", "import", str(picture), "--at", "-33.5,151", "--gsd", "0.1", "-o", str(farm)]) == 0
    assert api.info(farm)["south"] < -33.5 < api.info(farm)["north"]
    video = write_video(tmp_path / "a.mkv", 1)
    assert main(["encode", str(video), "-o", str(tmp_path / "a.ts"), "--roi", "-10,-10,50,50"]) == 0
