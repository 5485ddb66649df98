from sketchd.ingest.sources.listeners.slices import SLOW_SECONDS, SliceSize

LARGEST = 128 << 10
ORDINARY, NEW_NAMES = 5e-9, 3e-6  # Seconds a byte.


def run(size, cost, slices):
    """How long each of some full slices takes."""
    times = []
    for _ in range(slices):
        times.append(size.bytes * cost)
        size.took(size.bytes, times[-1])
    return times


def test_costly_input_gets_small_slices_and_ordinary_input_large_ones():
    size = SliceSize(LARGEST)
    assert max(run(size, NEW_NAMES, 20)) <= 2 * SLOW_SECONDS
    run(size, ORDINARY, 6)
    assert size.bytes == LARGEST
    assert max(run(size, NEW_NAMES, 20)[1:]) <= 2 * SLOW_SECONDS


def test_a_trickle_earns_no_large_slice():
    size = SliceSize(LARGEST)
    for _ in range(100):
        size.took(20, 20 * ORDINARY)
    assert run(size, NEW_NAMES, 1)[0] <= 2 * SLOW_SECONDS
