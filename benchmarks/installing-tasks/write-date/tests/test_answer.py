from datetime import date
from pathlib import Path

from dateutil.parser import parse


def test_the_day():
    assert parse(Path("/app/day.txt").read_text()).date() == date(2028, 2, 29)
