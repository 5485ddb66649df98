from sketchd.db.reader.earlier import KEPT_FOR, EarlierResults


def held(results, now=0):
    return [time for time in range(10) if results.get(time, "q", now)]


def test_the_result_that_was_used_longest_ago_gives_way():
    results = EarlierResults(most_rows=3500)
    for time in (1, 2, 3):
        results.put(time, "q", 0, "found", rows=1000)
    results.get(1, "q", 0)
    results.put(4, "q", 0, "found", rows=1000)
    assert held(results) == [1, 3, 4]


def test_adding_to_a_result_does_not_prolong_its_life():
    results = EarlierResults()
    results.put(1, "q", 0, "found", rows=1)
    results.put(1, "q", KEPT_FOR, "more", rows=2)
    results.put(2, "q", KEPT_FOR, "found", rows=1)
    assert held(results, KEPT_FOR) == [1, 2]
    assert held(results, KEPT_FOR + 1) == [2]
    results.expire(2 * KEPT_FOR + 1)
    assert held(results, KEPT_FOR) == []


def test_an_update_drops_only_the_results_of_later_times():
    results = EarlierResults()
    for time in (3, 1, 2):
        results.put(time, "q", 0, "found", rows=1)
    results.drop_after(2)
    assert held(results) == [1, 2]
    results.drop_after(1)
    assert held(results) == [1]
