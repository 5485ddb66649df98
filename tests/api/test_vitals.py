import msgspec

from sketchd.api.vitals import Vitals

DAY = 86_400


def lived(vitals, stored, seconds):
    for second in seconds:
        vitals.note(second, 7 * second, 1000 + (second == 2 * DAY - 100))
    stored |= dict(vitals.changes())
    return {key: msgspec.json.encode(value) for key, value in stored.items() if value}


def test_older_points_are_coarser_and_outlast_a_restart():
    stored = lived(vitals := Vitals(), {}, range(0, 2 * DAY + 1, 5))
    points = vitals.between(0, 2 * DAY)
    assert [sum(one.step == step for one in points) for step in (3600, 60, 10)] == [23, 1425, 91]
    assert [one.time for one in points] == sorted({one.time for one in points})
    assert {one.rate for one in points} == {7}

    (restored := Vitals()).restore(stored)
    assert len(stored) == 48 + 1441
    assert [(one.step, one.resident) for one in restored.between(2 * DAY - 120, 2 * DAY)] == [
        (60, 1000),
        (60, 1001),
        (60, 1000),
    ]


def test_a_clock_that_goes_back_takes_the_later_points_with_it():
    lived(vitals := Vitals(), stored := {}, range(600))
    assert sorted(lived(vitals, stored, range(130, 185))) == ["60 180", "60 60"]
    assert vitals.between(0, DAY)[-1].time == 180
