"""What each of two processes runs for `test_devices.py`: ADDRESS PROCESS_ID."""

import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxdsa

address, number = sys.argv[1], int(sys.argv[2])
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.distributed.initialize(
    address, 2, number, cluster_detection_method="deactivate", coordinator_bind_address=address
)


def bowl(x, centre, key):
    return ((x - centre - jax.random.uniform(key)) ** 2).sum()


def solve(devices, centre=1.0, **options):
    options = {"algorithm": jaxdsa.PSO(7), "max_evals": 100, "devices": devices} | options
    return jaxdsa.minimize(bowl, [(-5, 5)] * 3, args=(centre, jax.random.key(0)), **options)


def stop_in_second(so_far):
    return number == 1 and np.max(so_far.nit) == 3


for repeats in None, 3:
    alone, file = solve(jax.local_devices(), repeats=repeats), Path(f"{repeats}.npz")
    cut = solve(jax.devices(), repeats=repeats, checkpoint=file, callback=stop_in_second)
    assert np.all(cut.nit == 3) and file.exists()
    resumed = solve(jax.devices(), repeats=repeats, checkpoint=file, progress=number == 0)
    np.testing.assert_array_equal(resumed.nfev, alone.nfev)
    np.testing.assert_allclose(resumed.history, alone.history, rtol=1e-4)
    np.testing.assert_allclose(resumed.x, alone.x, rtol=1e-4)

for options, complaint in [
    ({"seed": number}, "differ in their seed"),
    ({"centre": float(number)}, "differ in their problem or data"),
    ({"checkpoint": "None.npz" if number else "new.npz"}, "differ in their checkpoint"),
]:
    with pytest.raises(ValueError, match=complaint):
        solve(jax.devices(), **options)
with pytest.raises(ValueError, match="none of this process's own"):
    solve(jax.devices()[1 - number])

clock = time.monotonic
time.monotonic = lambda: clock() * (1 + 9 * number)  # the second process's clock runs fast
timed = solve(jax.devices(), repeats=3, seed=None, max_evals=2**30, max_time=0.5)
assert set(timed.reason) == {"time"}
print("result:", timed.seed, timed.nfev, timed.fun)
