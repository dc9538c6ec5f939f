import pytest

from jaxdsa._jax.devices import container_limits


@pytest.mark.parametrize(
    "groups, files, limit",
    [
        ("0::/", {"memory.max": "4096"}, 4096),
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": "2048"}, 2048),
        ("5:cpu:/a\n4:memory:/docker/1", {"memory/memory.limit_in_bytes": "1024"}, 1024),
        ("0::/", {"memory.max": "max"}, None),
    ],
)
def test_a_container_s_memory_limit_is_found(tmp_path, groups, files, limit):
    paths = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (paths | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert min(container_limits(tmp_path), default=None) == limit
