"""How the best date of a search is printed."""

import pytest

from compartmental.cli import main


@pytest.mark.long
@pytest.mark.parametrize(("best", "shown"), [(10.75, "2021-01-11T18:00"), (9.9999, "2021-01-11")])
def test_the_best_date_is_shown_to_the_nearest_minute(tmp_path, capsys, best, shown):
    file = tmp_path / "study.yaml"
    file.write_text(
        "model: {extends: sir, start: 2021-01-01, parameters: {day: 2021-01-05}}\n"
        "find:\n"
        f"  best: {{vary: {{day: [2021-01-02, 2021-02-01]}}, minimise: (day - {best}) ^ 2}}\n"
    )
    with pytest.raises(SystemExit, match="0"):
        main(["study", str(file), "--workers", "1", "--out", str(tmp_path / "out")])
    assert ["day", shown] in [line.split() for line in capsys.readouterr().out.splitlines()]
